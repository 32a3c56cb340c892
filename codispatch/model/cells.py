"""Users' text in the tables that we write."""


def as_text(cell: str) -> str:
    """What a spreadsheet would run as a formula gets an apostrophe in front."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
