"""Writing a table of results into the page of the manual that shows it."""

from pathlib import Path

_END = "<!-- end of the table -->"


def publish(folder: Path, name: str, text: str) -> None:
    """Puts the text between its markers in a page beside `folder`. If no page has them, it becomes a file."""
    start = f"<!-- table: {name} -->"
    for page in folder.parent.glob("*.md"):
        before, found, rest = page.read_text("utf-8").partition(start)
        if found:
            page.write_text(
                f"{before}{start}\n\n{text.strip()}\n\n{rest[rest.index(_END) :]}", encoding="utf-8"
            )
            return
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
