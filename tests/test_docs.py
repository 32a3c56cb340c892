import re
from pathlib import Path

import codispatch

ROOT = Path(__file__).parents[1]


def test_every_key_of_the_study_file_is_in_the_manual():
    schema = codispatch.Study.model_json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("study-file.md", "data-files.md"))
    assert keys - set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual)))) == set()


def test_links_between_the_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_examples_on_fleets_run():
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "fleets.md").read_text(), re.DOTALL)
    assert len(examples) == 2
    for example in examples:
        exec(example, {})
