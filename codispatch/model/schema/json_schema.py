"""The study file's JSON Schema, for editors. It is generated from the models, and admits the loader's short forms."""

import json
import re
from datetime import timedelta
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from codispatch.model.schema.base import DURATION, as_list, duration_text, with_method
from codispatch.model.schema.study import Study

SCHEMA_FILE = "study.schema.json"

Json = dict[str, Any]

_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_QUOTED_NUMBER = r"^\s*[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
_LINK = re.compile(r"\[([^]]+)\]\(([^)]+)\)")
_TRUTHS = ("true", "false", "yes", "no", "on", "off")


class _StudySchemaGenerator(GenerateJsonSchema):
    """Overrides of pydantic's generator that admit what the loader does, such as quoted numbers and short forms."""

    def timedelta_schema(self, schema: Any) -> Json:
        return {"anyOf": [{"type": "string", "pattern": rf"^\s*{DURATION}\s*$"}, {"const": 0}], "examples": ["15min"]}

    def str_schema(self, schema: Any) -> Json:
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def float_schema(self, schema: Any) -> Json:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": _QUOTED_NUMBER}

    def int_schema(self, schema: Any) -> Json:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": _QUOTED_NUMBER}

    def bool_schema(self, schema: Any) -> Json:
        spelled = "|".join(spelling for word in _TRUTHS for spelling in (word, word.title(), word.upper()))
        return {"anyOf": [{"type": "boolean"}, {"type": "string", "pattern": f"^({spelled})$"}, {"enum": [0, 1]}]}

    def tagged_union_schema(self, schema: Any) -> Json:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def function_before_schema(self, schema: Any) -> Json:
        inner = super().function_before_schema(schema)
        return {"anyOf": [inner["items"], inner]} if schema["function"]["function"] is as_list else inner

    def function_wrap_schema(self, schema: Any) -> Json:
        inner = super().function_wrap_schema(schema)
        function = schema["function"]["function"]
        if getattr(function, "func", None) is with_method:
            return self._stage(inner.get("anyOf", [inner]), function.keywords["default"])
        return inner

    def _stage(self, sections: list[Json], default: str) -> Json:
        """Return the schema of a stage: a method's name, or its options, which name it unless it is the default."""
        names: list[str] = []
        options = []
        for section in sections:
            method = self.resolve_ref_schema(section)["properties"]["method"]
            aliases = method.get("enum") or [method["const"]]
            names += aliases
            options.append(section if default in aliases else {"allOf": [section, {"required": ["method"]}]})
        return {"anyOf": [{"enum": names}, *options]}

    def encode_default(self, dft: Any) -> Any:
        return duration_text(dft) if isinstance(dft, timedelta) else super().encode_default(dft)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _tidy(value: Any) -> Any:
    """Give bounds their JSON Schema names, and drop defaults that only repeat those of a section's keys."""
    if isinstance(value, list):
        return list(map(_tidy, value))
    if not isinstance(value, dict):
        return value
    return {
        _BOUNDS.get(key, key) if isinstance(item, int | float) else key: _tidy(item)
        for key, item in value.items()
        if not (key == "default" and (item is None or isinstance(item, dict)))
    }


def _as_plain_text(markdown: str) -> str:
    """Turn Markdown links into text, and name the first at the end, since editors show a description as it is."""
    pages = "".join(f" See docs/{page}" for _, page in _LINK.findall(markdown)[:1])
    return " ".join(_LINK.sub(r"\1", markdown).split()) + pages


def described_schema() -> Json:
    """Return the JSON Schema with its descriptions in Markdown, for the manual."""
    return _tidy(Study.model_json_schema(schema_generator=_StudySchemaGenerator))


def study_schema() -> str:
    """Return the text of the JSON Schema file, with its descriptions in plain text."""
    schema = described_schema()
    for section in (schema, *schema["$defs"].values()):
        for part in (section, *section["properties"].values()):
            if "description" in part:
                part["description"] = _as_plain_text(part["description"])
    schema |= {"title": "codispatch study", "description": "docs/study-keys.md lists every key."}
    return json.dumps({"$schema": _StudySchemaGenerator.schema_dialect} | schema, indent=1) + "\n"
