"""The paper's equations, evaluated as printed and searched exhaustively: the reference for the fast planner."""

import numpy as np


def plain_table(packets, loss, frame_s, wait_s, ack_loss=0.0, field_bits=None, bursts=None):
    """N_1..N_M and T_1..T_M. With `bursts`, the times of that table instead of the best one."""
    chosen, times = [], [0.0]
    for state in range(1, packets + 1):
        states = np.arange(state + 1)
        useful = (1 - loss) * (1 - 2.0 ** (-field_bits * states) if field_bits else states > 0)
        chances = (states == state).astype(float)
        best_frames, best_s, frames = 0, np.inf, 0
        # No burst can win whose first round alone takes longer than the best time so far.
        while (frames + 1) * frame_s + wait_s < best_s * (1 - ack_loss):
            frames += 1
            moved = chances * useful
            chances = chances - moved + np.append(moved[1:], 0)
            time_s = ((frames * frame_s + wait_s) / (1 - ack_loss) + chances[:-1] @ times) / (1 - chances[-1])
            if frames == bursts[state - 1] if bursts else time_s < best_s * (1 - 1e-13):
                best_frames, best_s = frames, time_s
        chosen.append(best_frames)
        times.append(best_s)
    return tuple(chosen), times[1:]
