"""The site's database, and its export as files."""
