"""Adds Σₜ decay^(T − t) [z(t); 1][z(t); 1]* over an unbroken run of frames, a segment, to the moments.

Only frames whose lags all lie in the run count, so no edge causes leakage. The bank's state remembers
further back. Its start-up transient lies in a known space of functions of time, which is projected out.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import get_blas_funcs

from spectrad.approximation.systems import adjoint
from spectrad.estimation.sums.cascade import BLOCK
from spectrad.estimation.sums.moments import Gram, Moments, total_weight

# Fewer frames than this are not worth a pass through the block Gram matrix.
_BATCH = 1024
# More at a time would fall out of the cache.
_PIECE = 8192
# The transient is over once it is this small, 200 dB down.
_SETTLED = 1e-10
# Projecting out the transient costs as many frames as the bank's group delay. A segment must be this many
# times as long, to keep at least half of them.
_MIN_SPANS = 2.0
# The origin follows the mean when that is this many standard deviations away, to keep the digits.
_MAX_OFFSET = 100.0


class Accumulator:
    """Frames arrive as channels × frames.

    Whole blocks go into one Gram matrix of block rows, by a single BLAS call. It is unfolded into the
    state's Gram matrix only when that is needed.
    """

    def __init__(self, before: Moments, decay: float, run_in: np.ndarray | None = None) -> None:
        """`run_in` fills the cascade with frames that do not count: the lags and any number of blocks."""
        self._before = before.about(before.mean())
        self._decay = decay
        self._cascade = cascade = before.cascade
        channels, dtype = len(before.origin), before.origin.dtype
        self._waiting = np.zeros((channels, 0), dtype)
        self._state = np.zeros((channels, cascade.states), dtype)
        self._gram = Moments.empty(cascade, before.origin).whole
        self._length = self._unfolded = 0
        self._blocks: np.ndarray | None = None
        self._block_sums = np.zeros(0)
        # The transient's basis h(t) = AᵗB now, and the sums of h [z; 1]* and h h*.
        self._transient = cascade.B[:, 0]
        self._with_state = np.zeros((cascade.states, len(self._gram.matrix)), dtype)
        self._with_itself = np.zeros((cascade.states, cascade.states), dtype)
        if run_in is not None:
            self._waiting = run_in - self._before.origin[:, None]
            self._rows((run_in.shape[1] - cascade.lags) // BLOCK)

    def copy(self) -> "Accumulator":
        twin = copy(self)
        # No other array is changed in place.
        twin._blocks = None if self._blocks is None else self._blocks.copy("F")
        return twin

    def add(self, frames: np.ndarray, more: bool = False) -> None:
        """If `more` frames follow at once, a short piece waits for them."""
        for start in range(0, frames.shape[1], _PIECE):
            piece = frames[:, start : start + _PIECE]
            held = self._waiting.shape[1]
            waiting = np.empty((len(piece), held + piece.shape[1]), self._waiting.dtype)
            waiting[:, :held] = self._waiting
            np.subtract(piece, self._before.origin[:, None], out=waiting[:, held:])
            self._waiting = waiting
            if waiting.shape[1] >= self._cascade.lags + (_PIECE if more else _BATCH):
                self._add_blocks((waiting.shape[1] - self._cascade.lags) // BLOCK)

    def follow_mean(self) -> None:
        """Move the origin if the signal has wandered far from it. Only the rounding changes."""
        recent = self._waiting[:, -_BATCH:]
        if not recent.size or (np.abs(recent.mean(axis=1)) <= _MAX_OFFSET * recent.std(axis=1)).all():
            return
        self._unfold()
        origin = replace(self._before, whole=self._whole()).mean()
        step, shift = origin - self._before.origin, self._before.state_shift(origin)
        self._before = self._before.about(origin)
        self._gram = self._gram.shifted(shift)
        self._with_state = self._with_state - np.outer(self._with_state[:, -1], shift.conj())
        self._state = self._state - np.outer(step, self._cascade.steady[self._cascade.lags + 1 :])
        self._waiting = self._waiting - step[:, None]

    def close(self) -> Moments:
        """The moments with this segment in them. The segment is used up."""
        count = self._waiting.shape[1] - self._cascade.lags
        if self._blocks is not None and count >= BLOCK:
            self._add_blocks(count // BLOCK)
            count %= BLOCK
        self._unfold()
        if count > 0:
            self._add_frames(count)
        settled = self._before.settled.faded(self._decay**self._length)
        if self._length > _MIN_SPANS * self._cascade.span:
            settled += self._without_transient()
        return replace(self._before, whole=self._whole(), settled=settled)

    def _whole(self) -> Gram:
        return self._before.whole.faded(self._decay**self._length) + self._gram

    def _without_transient(self) -> Gram:
        """Σ zz* − (Σ zh*) (Σ hh*)⁺ (Σ hz*): the sums of what is left of z after regression on h."""
        energy, axes = np.linalg.eigh(self._with_itself)
        seen = energy > max(1e-13 * energy.max(initial=0), 1e-200)
        parts = adjoint(axes[:, seen]) @ self._with_state / np.sqrt(energy[seen])[:, None]
        weight = float(energy.sum() / max(len(energy), 1))
        return replace(self._gram, matrix=self._gram.matrix - adjoint(parts) @ parts, segments=weight)

    def _scan(self, states: np.ndarray) -> np.ndarray:
        """Turn [s₀, u₀, u₁, …] along the first axis into s with s[i+1] = A^BLOCK s[i] + u[i], by doubling."""
        flat = states.reshape(len(states) * states.shape[1], -1)
        stride = states.shape[1]
        for power in self._cascade.block_squares:
            if stride >= len(flat):
                break
            flat[stride:] += flat[:-stride] @ power
            stride *= 2
        return states

    def _rows(self, count: int) -> np.ndarray:
        """Take `count` blocks from the waiting frames, as block rows: (count, channels, frames and state)."""
        cascade, width, m = self._cascade, self._cascade.lags + BLOCK, len(self._state)
        states = np.empty((count + 1, *self._state.shape), self._state.dtype)
        states[0] = self._state
        leaving = self._waiting[:, : count * BLOCK].reshape(m, count, BLOCK)
        np.matmul(leaving, cascade.advance[BLOCK, :, :BLOCK].T.copy(), out=states[1:].swapaxes(0, 1))
        self._scan(states)
        rows = np.empty((count, m, width + cascade.states), states.dtype)
        rows[:, :, :width] = sliding_window_view(self._waiting, width, axis=1)[
            :, : count * BLOCK : BLOCK
        ].swapaxes(0, 1)
        rows[:, :, width:] = states[:-1]
        self._state = states[-1].copy()
        self._waiting = self._waiting[:, count * BLOCK :].copy()
        return rows

    def _weights(self, count: int, stride: int = 1) -> np.ndarray:
        return self._decay ** (stride * np.arange(count - 1, -1, -1.0))

    def _add_blocks(self, count: int) -> None:
        rows, fade = self._rows(count), self._decay ** (count * BLOCK)
        self._add_transient(rows, count * BLOCK)
        flat, roots = rows.reshape(count, -1), np.sqrt(self._weights(count, BLOCK))
        if self._decay < 1:
            flat *= roots[:, None]
        if self._blocks is None:
            self._blocks = np.zeros((flat.shape[1],) * 2, flat.dtype, order="F")
            self._block_sums = np.zeros(flat.shape[1], flat.dtype)
        rank_update = get_blas_funcs("herk" if np.iscomplexobj(flat) else "syrk", (flat,))
        self._blocks = rank_update(1.0, flat.T, beta=fade, c=self._blocks, overwrite_c=True)
        self._block_sums = fade * self._block_sums + roots @ flat
        self._length += count * BLOCK

    def _add_frames(self, count: int) -> None:
        """The last few frames, one row each."""
        blocks = -(-count // BLOCK)
        padding = np.zeros((len(self._state), blocks * BLOCK - count))
        self._waiting = np.hstack([self._waiting, padding])
        rows, unfold = self._rows(blocks), self._cascade.unfold
        whole, rest = divmod(count, BLOCK)
        self._add_transient(rows[:whole], whole * BLOCK)
        self._add_transient(rows[whole:], rest)
        states = np.ones((count, len(self._gram.matrix)), rows.dtype)
        stacked = unfold.reshape(-1, unfold.shape[2]) @ rows.swapaxes(1, 2)
        states[:, :-1] = stacked.reshape(blocks * BLOCK, -1)[:count]
        states *= np.sqrt(self._weights(count))[:, None]
        self._length += count
        self._extend(states.T @ states.conj())

    def _add_transient(self, rows: np.ndarray, frames: int) -> None:
        fade = self._decay**frames
        self._with_state, self._with_itself = fade * self._with_state, fade * self._with_itself
        if not frames or np.abs(self._transient).max(initial=0) < _SETTLED:
            return
        cascade, count, used = self._cascade, len(rows), min(frames, BLOCK)
        basis = np.zeros((count + 1, 1, cascade.states), self._transient.dtype)
        basis[0] = self._transient
        basis = self._scan(basis)[:, 0]
        self._transient = basis[-1]
        weighted = basis[:-1].T * self._weights(count, BLOCK)
        # Frame j of a block has the basis Aʲh and the state unfold[j] @ row.
        powers = cascade.powers[:used]
        turns = powers * self._weights(used)[:, None, None]
        with_rows = (weighted @ rows.reshape(count, -1).conj()).reshape(-1, rows.shape[2])
        with_frames = cascade.unfold[:used].reshape(-1, rows.shape[2]).conj() @ with_rows.T
        with_frames = with_frames.reshape(used, cascade.size, cascade.states, -1)
        with_state = np.tensordot(turns, with_frames, ([0, 2], [0, 2])).reshape(cascade.states, -1)
        with_one = turns.sum(axis=0) @ weighted.sum(axis=1)
        self._with_state += np.column_stack([with_state, with_one])
        self._with_itself += (turns @ (weighted @ basis[:-1].conj()) @ adjoint(powers)).sum(axis=0)

    def _unfold(self) -> None:
        """Empty the block Gram matrix G into the state's, by adding Σⱼ wⱼ Uⱼ G Uⱼ*.

        Uⱼ is `cascade.unfold[j]`, which maps a block row to the state at its frame j, and wⱼ is that frame's
        weight. For the lags, Uⱼ only selects a window, so their part is a sum of shifted slices of G. It is
        summed by doubling. For the bank, Uⱼ₊₁ follows from Uⱼ by the recursion s ← As + By.
        """
        if self._blocks is None:
            return
        cascade, m, weights = self._cascade, len(self._state), self._weights(BLOCK)
        edge, width = (cascade.lags + 1) * m, cascade.advance.shape[2]
        blocks = self._blocks + adjoint(self._blocks)
        blocks.flat[:: len(blocks) + 1] /= 2
        # From channel by channel to frame by frame, in which the lags of a frame are a contiguous slice.
        blocks = blocks.reshape(m, width, m, width).transpose(1, 0, 3, 2).reshape(width, m, width * m)

        lag_lag, shift = blocks[: cascade.lags + BLOCK, :, : (cascade.lags + BLOCK) * m], 1
        lag_lag = lag_lag.reshape(-1, lag_lag.shape[2])
        while shift < BLOCK:
            lag_lag = (
                self._decay**shift * lag_lag[: -shift * m, : -shift * m] + lag_lag[shift * m :, shift * m :]
            )
            shift *= 2

        # The sums of the bank's state with the block row obey the bank's own recursion.
        with_row = blocks[width - cascade.states :].reshape(cascade.states, m * width * m)
        bank_lag = np.zeros((cascade.states * m, edge), blocks.dtype)
        bank_bank = np.zeros((cascade.states * m, cascade.states, m), blocks.dtype)
        for j, weight in enumerate(weights):
            bank_lag += weight * with_row.reshape(-1, width * m)[:, j * m : j * m + edge]
            bank_bank += weight * cascade.advance[j].conj() @ with_row.reshape(-1, width, m)
            with_row = cascade.A @ with_row + cascade.B * blocks[j].ravel()

        newest_first = np.arange(edge).reshape(-1, m)[::-1].ravel()
        matrix = np.empty_like(self._gram.matrix)
        matrix[:edge, :edge] = lag_lag[newest_first][:, newest_first]
        matrix[edge:-1, :edge] = bank_lag[:, newest_first]
        matrix[edge:-1, edge:-1] = bank_bank.reshape(cascade.states * m, cascade.states * m)
        matrix[:edge, edge:-1] = adjoint(matrix[edge:-1, :edge])
        sums = np.tensordot(weights, cascade.unfold, 1) @ self._block_sums.reshape(m, width).T
        matrix[:-1, -1] = sums.ravel()
        matrix[-1, :-1] = sums.ravel().conj()
        self._blocks = None
        self._extend(matrix)

    def _extend(self, matrix: np.ndarray) -> None:
        """Add the sums over all frames since the last call."""
        count, self._unfolded = self._length - self._unfolded, self._length
        weight = matrix[-1, -1] = total_weight(self._decay, count)
        newer = Gram(matrix, weight, total_weight(self._decay**2, count))
        self._gram = self._gram.faded(self._decay**count) + newer
