"""Valid Modelica that rumoca flattens wrongly and without a word: rewritten, or else refused."""

import itertools
from collections.abc import Iterator, Sequence

from pbcfmi.modelica import syntax
from pbcfmi.modelica.builtin import modifiers
from pbcfmi.modelica.builtin.modifiers import Modifier
from pbcfmi.modelica.catalogue import Catalogue
from pbcfmi.modelica.syntax import Class, Token

_BUILT_IN = ("Real", "Integer", "Boolean", "String")

Edit = tuple[int, int, str]
"""What to put from one offset to another."""


class TrapError(Exception):
    def __init__(self, what: str, token: Token) -> None:
        self.what, self.token = what, token


class Review:
    def __init__(self, catalogue: Catalogue, definition: Class) -> None:
        self._catalogue, self._definition = catalogue, definition

    def edits(self) -> list[Edit]:
        definition = self._definition
        if definition.tokens[1:] and definition.tokens[1].text == "extends":
            raise TrapError(f"`{definition.kind} extends`", definition.tokens[0])
        self._check_global_names()
        for before, token in itertools.pairwise(definition.code()):
            if token.text == "Boolean" and before.text in ("[", ",", "in"):
                raise TrapError("Boolean as a size or a range", token)
        edits = []
        for element in definition.elements():
            self._check_redeclaration(element)
            for opening in modifiers.openings(element):
                try:
                    self._check_modifiers(element, opening)
                    if not modifiers.is_nested(element, opening):
                        closing = element[opening + len(list(syntax.inside(element, opening))) + 1]
                        nested = modifiers.nested(element, opening)
                        edits.append((element[opening].start, closing.end, nested))
                except modifiers.ConflictError as conflict:
                    raise TrapError(str(conflict), element[opening]) from None
                except IndexError:  # a syntax error, which the compiler reports better
                    continue
        return edits + self._long_form()

    def _long_form(self) -> list[Edit]:
        """`model A = B(R = 2)` as a class that extends B, which is the same for literal values."""
        definition = self._definition
        if (
            not definition.is_short
            or definition.kind in ("type", "connector")
            or not definition.elements()
        ):
            return []
        element = definition.elements()[0]
        if not (brackets := list(modifiers.openings(element))):
            return []
        self._check_literal(element, brackets[0])
        if any(
            t.text in ("[", "constrainedby", "input", "output") and not t.depth for t in element
        ):
            raise TrapError("this short class definition with modifiers", element[0])
        closing = element[brackets[0] + len(list(syntax.inside(element, brackets[0]))) + 1]
        equals, name = definition.tokens[2], definition.tokens[1].text
        return [
            (equals.start, equals.end, " extends "),
            (closing.end, definition.tokens[-1].end, f"; end {name};"),
        ]

    def _check_literal(self, element: Sequence[Token], opening: int) -> None:
        for top in modifiers.read(element, opening):
            for modifier in top.walk():
                for name in syntax.names(modifier.value):
                    parts = [token.text for token in name if token.is_name]
                    # A name that starts with a class means the same inside the class and out.
                    if not (
                        parts[1:] and self._catalogue.resolve(self._definition.name, parts)
                    ) and (parts[0] not in ("true", "false")):
                        what = "a modifier on a short class definition that names a variable"
                        raise TrapError(what, name[0])

    def _check_modifiers(self, element: Sequence[Token], opening: int) -> None:
        before = [t.text for t in element[:opening] if t.depth == element[0].depth]
        given = modifiers.read(element, opening)
        if "constrainedby" in before and given:
            raise TrapError("a modifier on `constrainedby`", element[opening])
        if set(before) & set(syntax.CLASS_KINDS):
            self._check_literal(element, opening)
        for owner in self._catalogue.type_of(self._definition.name, element):
            self._check_targets(owner, given, element[opening])
            self._check_package(owner, given, element[opening])
            for path in _valued(given):
                if self._has_field_modifier(owner, path):
                    what = f"a value for the record {'.'.join(path)}, whose fields have modifiers"
                    raise TrapError(what, element[opening])
        for modifier in (modifier for top in given for modifier in top.walk()):
            if inner := modifier.redeclaration:
                self._check_redeclaration(inner)
                for k in modifiers.openings(inner):
                    self._check_modifiers(inner, k)

    def _check_targets(self, owner: str, given: Sequence[Modifier], at: Token) -> None:
        for modifier in (modifier for modifier in given if modifier.name and modifier.children):
            if self._catalogue.member(owner, modifier.name):
                raise TrapError(f"a modifier on the nested class {modifier.name}", at)
            for inner in self._component_type(owner, modifier.name):
                self._check_targets(inner, modifier.children, at)

    def _check_package(self, package: str, given: Sequence[Modifier], at: Token) -> None:
        """Of two modifiers of one constant, rumoca takes the inner."""
        if self._catalogue[package].kind == "package":
            inherited = {m.name for base in self._inherited(package) for m in base}
            if modified := sorted(inherited & {modifier.name for modifier in given} - {""}):
                raise TrapError(f"a second modifier on the package constant {modified[0]}", at)

    def _has_field_modifier(self, owner: str, path: Sequence[str]) -> bool:
        """Below the level in hand. It would outlast a value for the whole record."""
        lower = list(self._inherited(owner))
        kinds = []
        for scope, element, declaration in self._declarations(owner, path[0]):
            lower.append([Modifier(path[0], children=declaration)])
            kinds += self._catalogue.type_of(scope, element)
        if path[1:] and any(self._has_field_modifier(kind, path[1:]) for kind in kinds):
            return True
        fields = (field for nested in lower for field in _valued(nested) if field[len(path) :])
        return any(field[: len(path)] == path for field in fields) and self._is_record(owner, path)

    def _is_record(self, owner: str, path: Sequence[str]) -> bool:
        if not path:
            return self._catalogue[owner].kind == "record"
        return any(self._is_record(kind, path[1:]) for kind in self._component_type(owner, path[0]))

    def _component_type(self, owner: str, name: str) -> list[str]:
        declarations = self._declarations(owner, name)
        return [
            kind
            for scope, element, _ in declarations
            for kind in self._catalogue.type_of(scope, element)
        ]

    def _declarations(
        self, owner: str, name: str
    ) -> Iterator[tuple[str, list[Token], list[Modifier]]]:
        """Find a component's declarations, each with its class, its tokens and its modifiers."""
        for base in self._catalogue.lineage(owner):
            if not base.is_short:
                for element in base.elements():
                    words = [token.text if not token.depth else "" for token in element]
                    if words[0] not in ("extends", "import") and name in words[1:]:
                        after = (
                            k
                            for k in modifiers.openings(element)
                            if _declared_at(element, k) == name
                        )
                        yield (
                            base.name,
                            element,
                            [m for k in after for m in modifiers.read(element, k)],
                        )

    def _inherited(self, owner: str) -> Iterator[list[Modifier]]:
        """Return the modifiers of every extends clause on the way up."""
        for base in self._catalogue.lineage(owner):
            for element in base.elements():
                if base.is_short or element[0].text == "extends":
                    yield from (modifiers.read(element, k) for k in modifiers.openings(element))

    def _check_redeclaration(self, element: Sequence[Token]) -> None:
        words = [token.text for token in element if token.depth == element[0].depth]
        if "redeclare" not in words:
            return
        kind = next((word for word in words if word not in syntax.KEYWORDS), "")
        types = self._catalogue.type_of(self._definition.name, element)
        named = [full_name.kind for full_name in map(self._catalogue.find, types) if full_name]
        if "type" in (*words, *named) or kind in _BUILT_IN:
            raise TrapError(f"`redeclare {'type' if 'type' in words else kind}`", element[0])

    def _check_global_names(self) -> None:
        """rumoca ignores the dot of `.A.b`, which matters where another A is nearer."""
        code = self._definition.code()
        members = {code[k + 1].start for k, t in enumerate(code[:-1]) if t.text in ("]", ")")}
        for name in syntax.names(code):
            if name[0].text == "." and name[1:] and name[0].start not in members:
                first, scope = name[1].text, self._definition.name
                is_hidden = self._catalogue.resolve(scope, [first]) not in ([], [first])
                while scope and not is_hidden:
                    is_hidden = bool(self._declares(scope, first))
                    scope = scope.rpartition(".")[0]
                if is_hidden:
                    raise TrapError(f"the name {syntax.joined(name)} with a leading dot", name[0])

    def _declares(self, scope: str, name: str) -> bool:
        definition = self._catalogue.find(scope)
        return any(
            syntax.joined(declared) == name and not declared[0].depth
            for element in (definition.elements() if definition else ())
            for declared in syntax.names(element)
        )


def _valued(given: Sequence[Modifier]) -> Iterator[tuple[str, ...]]:
    """Return the paths to which modifiers give a value."""
    for modifier in (modifier for modifier in given if modifier.name):
        if modifier.value:
            yield (modifier.name,)
        yield from ((modifier.name, *path) for path in _valued(modifier.children))


def _declared_at(element: Sequence[Token], opening: int) -> str:
    return next((t.text for t in reversed(element[:opening]) if t.is_name and not t.depth), "")
