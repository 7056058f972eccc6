"""Run the API on a socket that is listening already."""

import signal
import socket
import sys
from types import FrameType

import uvicorn

from services.logs import configure_logs
from services.processes import follow_parent, loading
from services.settings import Settings, load_settings


def run_api(listener: socket.socket, settings: Settings) -> None:
    # The processes that parse large inputs run this module's top level at a moment when pydantic
    # cannot build the application's models, so the import must wait until here.
    with loading():
        from api.app import create_app

    configure_logs(settings.log_level)
    app = create_app(settings)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            """Stop, and let requests that wait for a job answer with it as it is."""
            self.should_exit = True
            if hasattr(app.state, "service"):
                app.state.service.endings.closing = True

    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        # Without keys the peer's address decides who is admitted, so no header may replace it.
        proxy_headers=bool(settings.api_keys),
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=3,
    )
    Server(config).run([listener])


if __name__ == "__main__":
    follow_parent(signal.SIGTERM)
    run_api(socket.socket(fileno=int(sys.argv[1])), load_settings())
