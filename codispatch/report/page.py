from codispatch.model.results import Results


def render(results: Results) -> str:
    return ""
