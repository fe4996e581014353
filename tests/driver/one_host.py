"""One of two processes that run the manual's recipe for several hosts: `one_host.py PORT NUMBER FOLDER`."""

import functools
import re
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
from jax._src import distributed, xla_bridge
from jax.extend.backend import register_backend_factory
from jax.sharding import NamedSharding, PartitionSpec
from jaxlib import _jax

import jaxprox
from jaxprox import linops, losses, prox

LOOPBACK = "127.0.0.1"


def join(port, number):
    """Joins the other process, with every socket on the loopback address.

    Left to itself, JAX would ask cluster services for missing arguments, the coordinator would listen on all
    interfaces, and the collectives on the address of the machine's name. The last has no public option.
    """
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        coordinator_address=f"{LOOPBACK}:{port}",
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=number,
        local_device_ids=[0, 1],
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    collectives = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=LOOPBACK)
    register_backend_factory(
        "cpu", functools.partial(xla_bridge.make_cpu_client, collectives), fail_quietly=False
    )


def recipe():
    """The blocks of the manual that follow the one in which the processes join."""
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text("utf-8")
    _, *blocks = re.findall(r"^```py\n(.*?)^```", page[page.index("## Several hosts") :], re.S | re.M)
    assert len(blocks) == 2 and not any("distributed" in block for block in blocks)
    return "".join(blocks)


def main(port, number, folder):
    code, data = recipe(), np.load(folder / "data.npz")
    join(port, number)
    names = {"jax": jax, "jaxprox": jaxprox, "linops": linops, "losses": losses, "prox": prox}
    names |= {"NamedSharding": NamedSharding, "PartitionSpec": PartitionSpec}
    names["local_rows"], names["local_targets"] = (np.split(data[name], 2)[number] for name in "Ab")
    names["whole_matrix"] = scipy.sparse.csr_array(data["A"])
    exec(code, names)
    solutions = names["sol"], names["sparse_sol"]
    np.savez(
        folder / f"result{number}.npz",
        x=[solution.x for solution in solutions],
        converged=[solution.converged for solution in solutions],
        devices=[jax.local_device_count(), jax.device_count()],
    )
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
