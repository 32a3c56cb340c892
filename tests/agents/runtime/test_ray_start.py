import socket
import sys

import pytest

from codispatch.agents.runtime.ray_start import reserved_port


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares a bound port")
def test_a_reserved_port_goes_to_no_other_listener_and_is_open_to_the_one_that_names_it():
    with reserved_port() as port:
        for _ in range(60_000):  # Linux draws from some 7,000 ports, so a free one would come up several times.
            with socket.create_server(("127.0.0.1", 0)) as other:
                assert other.getsockname()[1] != port
        with socket.create_server(("127.0.0.1", port)) as agent, socket.create_connection(agent.getsockname()):
            assert agent.getsockname()[1] == port
