"""Start Ray on this machine, or join a cluster.

An embedded Ray listens on loopback only and contacts nothing. Ray reads some of its settings on import, so this module
imports it late.
"""

import logging
import os
import secrets
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from typing import Any
from unittest.mock import patch

from codispatch.model.errors import ClusterError, InputError
from codispatch.model.interrupts import uninterrupted

_QUIET = {
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # It takes SIGTERM for a crash, and prints a stack.
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # Else `uv run` uploads the working directory and builds a second venv.
}
_EMBEDDED = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On Linux too: loopback listeners, and no probe for a public route.
    "RAY_enable_metrics_collection": "0",
    "RAY_DISABLE_CUSTOM_ARROW_JSON_OPTIONS_SERIALIZATION": "1",  # Spares every actor an import.
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # Else Ray writes one to the user's home.
}
NODE_OPTIONS: dict[str, Any] = {
    "include_dashboard": False,
    "num_gpus": 0,
    "resources": {"TPU": 0},  # Else Ray asks a cloud's metadata service.
}
_FEW_RETRIES = {"RAY_NUM_REDIS_GET_RETRIES": "3"}  # At joining; Ray's own 20 attempts take many minutes.
CONNECT_S = 10.0
_HTTP2_SETTINGS = b"\x04"  # The kind of frame with which a gRPC server, such as Ray's head, opens a connection.
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + _HTTP2_SETTINGS + bytes(5)


@contextmanager
def running_ray(address: str | None) -> Iterator[None]:
    """Have Ray run within the block. A Ray that the caller has started is used, and left running."""
    with ExitStack() as stack:
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            stack.enter_context(joined_ray(address) if address else embedded_ray())
        yield


@contextmanager
def embedded_ray() -> Iterator[None]:
    """Run a Ray on this machine within the block, on loopback only."""
    with on_loopback(), ExitStack() as stack:
        import ray

        agent_port = stack.enter_context(reserved_port())
        stack.callback(uninterrupted()(ray.shutdown))
        with uninterrupted(), lean_start(agent_port):  # A Ray that is half started crashes on shutdown.
            try:
                _init(address="local", object_store_memory=200 * 2**20, **NODE_OPTIONS)
            except Exception as error:  # Such as a full disk under its logs.
                raise ClusterError(f"Ray could not start: {error}. `placement: inline` needs none.") from None
        yield


@contextmanager
def on_loopback() -> Iterator[None]:
    """Apply the settings that hold a Ray on this machine to loopback."""
    with _environment(_QUIET | _EMBEDDED):
        from ray._private import ray_constants

        # The constant is for a Ray that the caller imported before we set its variable.
        with patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
            yield


@contextmanager
def lean_start(agent_port: int) -> Iterator[None]:
    """Have a node that starts within the block leave out the processes that we have no use for."""
    from ray._private import node

    start_with_ports = partialmethod(_with_ports, node.Node.start_ray_processes, agent_port)
    with (
        # The API server asks cloud metadata addresses, with statistics off too.
        patch.object(node.Node, "start_api_server", _nothing),
        patch.object(node.Node, "start_ray_processes", start_with_ports),
        # A process each, for forwarding logs and for autoscaling.
        patch.object(node.Node, "start_log_monitor", _nothing),
        patch.object(node.Node, "start_monitor", _nothing),
    ):
        yield


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """Join the cluster at an address within the block. `auto` stands for one that runs on this machine."""
    if address != "auto":
        _require_listener(address)
    with _environment(_QUIET | _FEW_RETRIES):
        import ray

        if address == "auto":
            _require_listener(address := _local_address())
        try:
            try:
                _init(address=address)
            except Exception as error:  # Ray has no one class for a refused token, version or address.
                raise ClusterError(f"Cannot join the Ray cluster at {address}: {_cause_and_cure(error)}") from None
            yield
        finally:
            ray.shutdown()


def _local_address() -> str:
    from ray._private import services

    try:
        return services.get_ray_address_from_environment("auto", None)
    except ConnectionError:
        raise ClusterError("--address auto: no Ray runs on this machine. Start one, or give HOST:PORT.") from None


def _cause_and_cure(error: Exception) -> str:
    text = " ".join(str(error).split())
    if "Version mismatch" in text:
        cure = "Install the same Ray and the same Python everywhere, to the patch."
    elif "token" in text.lower() or "authentication" in text.lower():
        cure = "Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN to the cluster's token."
    else:
        cure = "Check that this is the head's port, and that this machine is one of the cluster's nodes."
    return f"{text.rstrip('.')}. {cure}"


def _init(**options: Any) -> None:
    """Call `ray.init`, and leave the handling of signals to the caller."""
    import ray
    from ray._private import utils, worker

    # The listener would print a warning for having more actors than cores. Real faults reach us as errors.
    with patch.object(utils, "set_sigterm_handler", _nothing), patch.object(worker, "listen_error_messages", _nothing):
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _require_listener(address: str) -> None:
    """Fail early if no head node answers at an address.

    A plain connection would not tell: at the port of any other server, Ray goes on trying for minutes.
    """
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--address {address}: give the head node as HOST:PORT, such as 127.0.0.1:6379, or auto.")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=CONNECT_S) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() in ("0", "false"):
                connection.sendall(_HTTP2_GREETING)
                if connection.recv(9, socket.MSG_WAITALL)[3:4] != _HTTP2_SETTINGS:
                    raise OSError("another kind of server listens there")
    except OSError as error:
        cure = "Check that its head node runs, and that this is its port, usually 6379."
        raise ClusterError(f"No Ray cluster answers at {address} ({error}). {cure}") from None


def _nothing(*_: Any, **__: Any) -> None:
    pass


def _with_ports(node: Any, start: Callable[[Any], None], agent_port: int) -> None:
    """Start a node's processes with the ports of Ray's agents fixed beforehand."""
    import ray

    # The raylet waits for these ports, and gives up after a fixed time on a busy machine (Ray issue 65983).
    for name in ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port"):
        ray._raylet.persist_port(node.get_session_dir_path(), node._node_id, name, -1)  # type: ignore[attr-defined]
    node._ray_params.runtime_env_agent_port = agent_port
    start(node)


@contextmanager
def reserved_port() -> Iterator[int]:
    """Reserve a loopback port, so that only a server that names it can bind it.

    Ray's agent binds its port seconds after the start, and takes the node down if another listener has got it since.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        if sys.platform != "linux":  # Other systems do not share a bound port in this way.
            holder.close()
        yield port


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
