"""List all that a program can rely on in a checkout of marginald, one item to a line."""

import inspect
import re
import subprocess

from tests.support.service import environment

_R_SIGNATURES = r"""
package <- new.env()
for (file in list.files("R", full.names = TRUE)) sys.source(file, package)
for (name in grep("^export", readLines("NAMESPACE"), value = TRUE)) {
  name <- gsub("export|[()]", "", name)
  given <- formals(package[[name]])
  has_default <- vapply(given, function(x) !identical(x, quote(expr = )), TRUE)
  cat(name, paste0(names(given), ifelse(has_default, "=", "")), "\n")
}
"""
# The files are parsed and not loaded, since the first release needs packages from a registry.
_JULIA_SIGNATURES = r"""
within(node) = node isa Expr ? vcat([node], within.(node.args)...) : []
nodes = vcat((within(Meta.parseall(read(file, String))) for file in ARGS)...)
exported = vcat((node.args for node in nodes if node.head == :export)...)
has(head, argument) = any(node -> node.head == head, within(argument))
is_optional(argument) = has(:kw, argument) || has(:(=), argument)
keyword(argument) = has(:..., argument) ? "..." : "$(argument.args[1])="
for node in nodes
    node.head in (:function, :(=)) && Meta.isexpr(node.args[1], :call) || continue
    name, arguments... = node.args[1].args
    name in exported || continue
    keywords = Meta.isexpr(arguments[1], :parameters) ? popfirst!(arguments).args : []
    # Julia's callers cannot name a positional argument.
    places = ["#$place" * "="^is_optional(each) for (place, each) in enumerate(arguments)]
    println(join([name; places; keyword.(keywords)], " "))
end
"""


def of_service(http):
    """Routes, parameters, fields, their values, metrics and built-in models."""
    specification = http.get("/openapi.json").json()
    schemas = specification["components"]["schemas"]
    for path, operations in specification["paths"].items():
        for method, operation in operations.items():
            route = f"route {method.upper()} {path}"
            yield f"{route} named {operation['operationId']}"
            yield from (f"{route} gives {s}" for s in operation["responses"] if s < "300")
            for parameter in operation.get("parameters", ()):
                yield f"{route} takes {parameter['name']}{'' if parameter['required'] else '='}"
            bodies = {"request": operation.get("requestBody", {})}
            bodies["reply"] = operation["responses"].get("200", {})
            bodies["problem"] = operation["responses"].get("404", {}) if "result" in path else {}
            for kind, body in bodies.items():
                for content in body.get("content", {}).values():
                    head = f"field {operation['operationId']} {kind}"
                    yield from _fields(head, content.get("schema", {}), schemas, kind == "request")
    yield from (f"metric {name}" for name in re.findall(r"# TYPE (.*)", http.get("/metrics").text))
    for model in http.get("/v1/models").json()["models"]:
        described = http.get(f"/v1/models/{model['name']}").json()
        yield f"model {model['name']}"
        data = described.get("data_schema") or {}
        yield from _fields(f"model {model['name']} data", data, data.get("$defs", {}), True)


def _fields(head, schema, named, is_sent):
    """By their paths. What a client could leave out stays optional, and what it was given stays."""
    if not isinstance(schema, dict):
        return
    if reference := schema.get("$ref"):
        others = dict(named)  # without this one, so that a recursive schema ends
        yield from _fields(head, others.pop(reference.rpartition("/")[2], {}), others, is_sent)
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _fields(head, choice, named, is_sent)
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{head} may be {value}"
    yield from _fields(f"{head}[]", schema.get("items"), named, is_sent)
    yield from _fields(f"{head}.*", schema.get("additionalProperties"), named, is_sent)
    for name, field in schema.get("properties", {}).items():
        yield f"{head}.{name}"
        if (name in schema.get("required", ())) != is_sent:
            yield f"{head}.{name} is {'optional' if is_sent else 'always given'}"
        yield from _fields(f"{head}.{name}", field, named, is_sent)


def of_commands(program):
    for command in ("serve", "worker", "demo"):
        said = subprocess.check_output([*program, command, "--help"], env=environment(), text=True)
        yield from (f"flag {command} {flag}" for flag in re.findall(r"\[(--?[\w-]+)", said))


def of_python(root):
    import marginald_client

    for name in marginald_client.__all__:
        exported = getattr(marginald_client, name)
        yield f"python {name}"
        if inspect.isfunction(exported):
            yield from _python_arguments(f"python {name}", exported)
            continue
        own = [base for base in exported.__mro__ if base.__module__.startswith("marginald")]
        for base in own:
            stored = re.findall(r"self\.([a-z]\w*)(?=[^=\n(]* = )", inspect.getsource(base))
            for member in {*vars(base), *inspect.get_annotations(base), *stored}:
                if not member.startswith("_") or member == "__getitem__":
                    yield f"python {name}.{member}"
                    if inspect.isfunction(method := getattr(exported, member, None)):
                        yield from _python_arguments(f"python {name}.{member}", method)
    yield from _variables("python", root.glob("clients/python/src/**/*.py"))


def _python_arguments(head, function):
    for place, each in enumerate(inspect.signature(function).parameters.values(), 1):
        word = each.name + "=" * (each.default is not each.empty)
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            word = "**" if each.kind is each.VAR_KEYWORD else "*"
        yield from _argument(head, word, each.kind is each.POSITIONAL_OR_KEYWORD and place)


def of_r(root):
    package = root / "clients/r"
    said = subprocess.check_output(["Rscript", "-e", _R_SIGNATURES], cwd=package, text=True)
    for name, *words in map(str.split, said.splitlines()):
        dots = words.index("...") if "..." in words else len(words)
        for place, word in enumerate(words, 1):
            yield from _argument(f"r {name}", word, place <= dots and place)
    for method in re.findall(r"S3method\((.*)\)", (package / "NAMESPACE").read_text()):
        yield f"r method {method}"
    yield from _variables("r", package.glob("R/*.R"))


def of_julia(root):
    files = list(root.glob("clients/julia/src/*.jl"))
    said = subprocess.check_output(["julia", "-O0", "-e", _JULIA_SIGNATURES, *files], text=True)
    for name, *words in map(str.split, said.splitlines()):
        for word in words:
            yield from _argument(f"julia {name}", word, False)
    yield from _variables("julia", files)


def _argument(head, word, place):
    name = word.removesuffix("=")
    yield f"{head} {name}" + (f" at {place}" if place else "")
    yield f"{head} {name}"
    if word.endswith("="):
        yield f"{head} {name} is optional"


def _variables(language, files):
    for file in files:
        for name in re.findall(r'"(MARGINALD_\w+)"', file.read_text()):
            yield f"{language} reads {name}"
