"""This MkDocs hook shows each notebook as a page of the manual, with the output that it holds."""

from pathlib import PurePosixPath

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

# By default, printed output would look like the code above it.
TEMPLATE = """
{% extends 'markdown/index.md.j2' %}
{% block stream %}
```text
{{ output.text | trim('\\n') }}
```
{% endblock stream %}
{% block data_text scoped %}
```text
{{ output.data['text/plain'] }}
```
{% endblock data_text %}
"""


class NotebookPage(File):
    """A NotebookPage keeps the notebook's path, so that links work in a checkout too."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Replace each notebook by its page, its figures, and a copy to download."""
    for notebook in [file for file in files if file.src_uri.endswith(".ipynb")]:
        path = PurePosixPath(notebook.src_uri)
        exporter = MarkdownExporter(raw_template=TEMPLATE)
        text, resources = exporter.from_filename(notebook.abs_src_path, {"unique_key": path.stem})
        download = f"download/{path.name}"
        beside = resources["outputs"] | {download: notebook.content_bytes}
        for name, content in beside.items():
            files.append(File.generated(config, str(path.parent / name), content=content))

        page = NotebookPage(str(path), config.docs_dir, config.site_dir, config.use_directory_urls)
        page.content_string = f"{text}\n[Download this notebook]({download})\n"
        files.remove(notebook)
        files.append(page)
