"""From photon counts to populations, fidelities and states."""
