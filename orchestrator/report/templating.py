"""Renders the Jinja2 templates in templates/, with autoescaping."""

from base64 import b64encode

from jinja2 import Environment, PackageLoader, StrictUndefined

_ENVIRONMENT = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters["base64"] = lambda content: b64encode(content).decode()


def render_template(template_name: str, /, **context: object) -> str:
    return _ENVIRONMENT.get_template(template_name).render(context)
