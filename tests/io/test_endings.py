"""How a command ends when memory or its output gives out."""

import os
import sys

import pytest
import torch

from irs_torch.cli import export, main


def exhaust_cuda(args):
    raise torch.OutOfMemoryError("CUDA has too little")


def exhaust_cpu(args):
    # More than any address space holds, so nothing is taken from the machine.
    torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize("work", [exhaust_cpu, exhaust_cuda])
def test_torch_running_out_of_memory_is_one_line(monkeypatch, refused, work):
    monkeypatch.setattr(export, "run", work)
    assert "out of memory; use fewer" in refused("export a b")


def test_a_closed_pipe_ends_quietly(monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(export, "run", lambda args: print("saved"))
        assert main(["export", "a", "b"]) == 141
    assert not capsys.readouterr().err
