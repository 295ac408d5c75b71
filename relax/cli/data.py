"""The commands that fetch and list the public test cases."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Fetch public test cases.")


@app.command()
def fetch(
    groups: Annotated[
        list[str] | None, Argument(metavar="[GROUP]...", help="Such as go. Default: all.")
    ] = None,
    mirror: Annotated[
        str | None, Option(metavar="ADDRESS", help="Download from this server, and not GitHub.")
    ] = None,
) -> None:
    """Download public cases with their licences, so that data: names find them."""
    from rich.console import Console
    from rich.progress import Progress

    from relax.io.public_data import fetch_data, public_files

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("checking", total=None)

        def show(done: int, total: int, name: str) -> None:
            bar.update(task, completed=done, total=total, description=name)

        folder = fetch_data(groups or (), mirror=mirror, callback=show)
    files = [own for own in public_files() if not groups or own.group in groups]
    licences = [file for file in files if file.is_licence]
    terms = " They may be used on the terms in:" if licences else ""
    typer.echo(f"{len(files)} files are in {folder}.{terms}")
    for licence in licences:
        typer.echo(f"  {licence.name}, from {licence.repository}")
    licensed = {licence.repository for licence in licences}
    for group in dict.fromkeys(file.group for file in files):
        members = [file for file in files if file.group == group]
        bare = [file for file in members if file.repository not in licensed]
        if bare == members:
            typer.echo(
                f"The licence of {group} is unconfirmed: it is a copy from {bare[0].repository}, "
                "which states none. Do not pass it on."
            )
            continue
        for place, file in {str(Path(file.name).parent): file for file in bare}.items():
            typer.echo(f"Those terms do not cover {place}: {file.repository} states no licence.")


@app.command("list")
def list_cases() -> None:
    """List each group of public cases, its repositories, and how much of it has been fetched."""
    from relax.io.public_data import cache_folder, public_files

    files = public_files()
    folder = cache_folder()
    for group in dict.fromkeys(own.group for own in files):
        members = [own for own in files if own.group == group]
        present = sum((folder / own.name).is_file() for own in members)
        repositories = ", ".join(dict.fromkeys(own.repository for own in members))
        typer.echo(f"{group:<9} {present:>2} of {len(members):>2} files  {repositories}")
    typer.echo(f"The folder is {folder}.")
