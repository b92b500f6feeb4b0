"""What a JSON Schema allows in one place, as a list of schemas that each have one type."""

from typing import Any

from jobs.lib.json_values import as_mapping

Schema = dict[str, Any]

NAMES = {
    "string": "Text",
    "number": "Number",
    "boolean": "Yes or no",
    "array": "List",
    "object": "Group of fields",
    "null": "None",
}
_TYPES = {str: "string", int: "number", float: "number", bool: "boolean", list: "array"}
_MOST_STEPS = 6


def kinds_of(given: Any, root: Schema, steps: int = 0) -> list[Schema]:
    """Empty where the schema says nothing. References are looked up in `root`."""
    schema = dict(as_mapping(given))
    if steps > _MOST_STEPS:
        return []
    if isinstance(reference := schema.pop("$ref", None), str):
        return kinds_of(_referred(reference, root) | schema, root, steps + 1)
    if every := listed(schema.pop("allOf", None)):
        for kind in (kind for each in every for kind in kinds_of(each, root, steps + 1)[:1]):
            schema = _merged(kind, schema)
    if choices := listed(schema.pop("anyOf", None) or schema.pop("oneOf", None)):
        # A union's own title would give all of its kinds one name.
        shared = {key: each for key, each in schema.items() if key != "title"}
        found = [kinds_of(_merged(as_mapping(each), shared), root, steps + 1) for each in choices]
        return [kind for kinds in found for kind in kinds] if all(found) else []
    if "const" in schema or listed(schema.get("enum")):
        return [schema | {"type": "const" if "const" in schema else "enum"}]
    implied = "object" if "properties" in schema else "array" if "items" in schema else None
    types = schema.get("type", implied)
    names = ["number" if each == "integer" else str(each) for each in listed(types) or [types]]
    return [schema | {"type": name} for name in names if name in NAMES]


def type_of(value: Any) -> str:
    return "null" if value is None else _TYPES.get(type(value), "object")


def best_fit(kinds: list[Schema], value: Any, root: Schema) -> Schema | None:
    """Of several kinds of object, the one with its tag, and then with the most of its keys."""

    def fits(kind: Schema, each: Any) -> bool:
        if kind["type"] in ("const", "enum"):
            options = [kind["const"]] if "const" in kind else kind["enum"]
            return any(type_of(one) == type_of(each) and one == each for one in options)
        return bool(kind["type"] == type_of(each))

    def closeness(kind: Schema) -> int:
        properties = as_mapping(kind.get("properties"))
        return sum(
            1 if not own or any(fits(one, value[key]) for one in own) else -len(value)
            for key in properties.keys() & as_mapping(value).keys()
            for own in [kinds_of(properties[key], root)]
        )

    fitting = [kind for kind in kinds if fits(kind, value)]
    return max(fitting, key=closeness) if len(fitting) > 1 else next(iter(fitting), None)


def schema_like(value: Any) -> Schema:
    """For a new row of a list that has no schema, from the row before."""
    if isinstance(value, dict) and value:
        properties = {key: schema_like(each) for key, each in value.items()}
        return {"properties": properties, "required": list(value), "additionalProperties": True}
    if isinstance(value, list) and value:
        return {"items": schema_like(value[-1])}
    return {} if value is None else {"type": type_of(value)}


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _referred(reference: str, root: Schema) -> Schema:
    for step in reference.split("/")[1:]:
        root = as_mapping(root.get(step))
    return root


def _merged(one: Schema, other: Schema) -> Schema:
    merged = one | other
    if "properties" in merged:
        merged["properties"] = as_mapping(one.get("properties")) | as_mapping(
            other.get("properties")
        )
        merged["required"] = [*listed(one.get("required")), *listed(other.get("required"))]
    return merged
