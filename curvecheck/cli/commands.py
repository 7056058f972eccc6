"""The commands. Heavy modules load inside the commands that need them."""

from pathlib import Path
from typing import Annotated

import typer

from curvecheck.cli import datasets, listings, run, study
from curvecheck.cli.help import CommandOfATest
from shared_core.version import __version__

app = typer.Typer(
    help="Hypothesis tests for repeated measurements and curves.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Host = Annotated[str, typer.Option(help="Any but a loopback address needs CURVECHECK_API_KEYS.")]
Port = Annotated[int, typer.Option(min=0, max=65535)]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Jobs to compute at once. Default: the cores.")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def serve(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    workers: Workers = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(help="For the embedded store. Default: ~/.local/share/curvecheck."),
    ] = None,
) -> None:
    """Run the service: the API, the workers and a store.

    The store is its own, or the one at CURVECHECK_REDIS_URL.
    """
    from curvecheck.cli.serve import serve_all
    from services.capacity import default_workers
    from services.settings import load_settings

    serve_all(load_settings(), host, port, workers or default_workers(), data_dir)


@app.command()
def api(host: Host = "127.0.0.1", port: Port = 8000) -> None:
    """Run the API alone, against CURVECHECK_REDIS_URL."""
    from curvecheck.cli.listener import address_of, key_if_needed, listen
    from services.settings import load_settings

    settings = load_settings()
    settings.require_store()
    listener = listen(host, port, settings)
    settings = key_if_needed(listener, settings)
    from api.server import run_api

    print(f"curvecheck's API is listening on {address_of(listener)}", flush=True)
    run_api(listener, settings)


@app.command()
def worker(workers: Workers = None) -> None:
    """Run a worker alone, against CURVECHECK_REDIS_URL."""
    from services.capacity import default_workers
    from services.processes import become_module
    from services.settings import load_settings

    load_settings().require_store()
    become_module("worker", [workers or default_workers()])


app.command(cls=CommandOfATest)(run.run)
app.command(cls=CommandOfATest)(run.screen)
app.command(cls=CommandOfATest)(study.study)
app.command()(datasets.datasets)
app.command()(listings.columns)
app.command("tests")(listings.list_tests)
app.command()(listings.scenarios)
app.command()(listings.example)
