import dataclasses

import jax
import numpy as np
import pytest
from lanes import assert_no_call_to_the_host, noting_kernels

import sweep
from sweep._analyses.check import outlines, programs
from sweep._analyses.check.evidence import field_shape
from sweep._analyses.check.on_grid import ClaimFlags, TracedClaims
from sweep._backend.columns import Columns
from sweep._model.equations import Equations
from sweep._model.model import with_defaults
from sweep._readers.loading import builtin_names
from sweep._regimes.engine import Engine
from sweep.models.claims.common import cayley_growth


def equations_of(model):
    return Equations(model, with_defaults(model, None))


@pytest.mark.parametrize("name", builtin_names())
def test_every_claim_kernel_lowers_for_cuda_with_no_host_call(name):
    equations = equations_of(sweep.load_model(name))
    flags = ClaimFlags(Engine(equations), TracedClaims(equations))
    values, state = np.ones((len(equations.names), 64)), np.ones((len(equations.labels), 64))
    kernels = [
        (program.kernel, {read: np.ones((*field_shape(equations, read), 64)) for read in program.reads})
        for program in (flags.program, *flags.deferred.values())
    ]
    if flags.bifurcation:
        kernels += [(part, state) for part in vars(flags.bifurcation).values() if isinstance(part, Columns)]
    assert len(kernels) == 1 + len(flags.deferred) + bool(flags.bifurcation)
    for kernel, given in kernels:
        with noting_kernels() as noted:
            kernel(values, given)
        assert_no_call_to_the_host(noted)


def test_the_cayley_growth_has_the_sign_of_the_leading_eigenvalue():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(2000, 6, 6)) * 10 ** random.uniform(-3, 3, (2000, 6, 1))
    margin = random.choice([-1, 1], 2000) * 10 ** random.uniform(-5, 1, 2000)
    matrices -= (np.linalg.eigvals(matrices).real.max(axis=1) - margin)[:, None, None] * np.eye(6)
    # The papers' weights scale rows and columns by up to 1e12.
    weight = 10 ** random.uniform(-6, 6, (2000, 6, 1))
    with jax.enable_x64(True):
        growth = jax.jit(jax.vmap(cayley_growth))(weight * matrices / weight.transpose(0, 2, 1))
    np.testing.assert_array_equal(np.sign(growth), np.sign(margin))


def test_a_claims_digests_follow_its_large_arrays_and_nothing_else():
    def digests(level, **changes):
        contacts = np.full((32, 32), level)
        claim = sweep.Claim("c", lambda p, found: (p.mu * contacts).sum() < 1, "converges")
        model = dataclasses.replace(sweep.load_model("white_comiskey"), claims=[claim], **changes)
        traced = TracedClaims(equations_of(model))
        return traced.digest, traced.whens[0].outline.digest

    first = digests(0.25)
    assert first == digests(0.25, description="other") and not set(first) & set(digests(1.0))
    assert digests(0.25, contact_rate="beta3")[0] != first[0]


def test_built_in_claims_are_traced_again_only_when_they_may_have_changed(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    model, traced, digest_of = sweep.load_model("white_comiskey"), [], programs.digest_of
    monkeypatch.setattr(programs, "digest_of", lambda program: traced.append(1) or digest_of(program))

    def start(model):
        traced.clear()
        return TracedClaims(equations_of(model)).digest, bool(traced)

    digest, _ = start(model)
    assert start(model) == (digest, False)
    assert start(dataclasses.replace(model, description="a user's copy")) == (digest, True)
    (file,) = tmp_path.glob("*.claims")
    file.write_bytes(file.read_bytes().replace(b'"r0"', b'"dfe"'))
    assert start(model) == (digest, True)
    monkeypatch.setattr(outlines, "_sources", lambda: "edited")
    assert [start(model), start(model)] == [(digest, True), (digest, False)]


def test_recalled_claims_compile_to_the_same_program(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEP_CACHE", str(tmp_path))
    equations = equations_of(sweep.load_model("white_comiskey"))
    fresh, recalled = TracedClaims(equations), TracedClaims(equations)
    for one, other in zip(fresh.whens + fresh.thens, recalled.whens + recalled.thens, strict=True):
        # Inside another trace, as when a kernel is compiled.
        jax.eval_shape(lambda other=other: other.program and 0)
        assert programs.digest_of(other.program) == one.outline.stored_digest
