"""What a fixed camera sees when nothing is in the way."""

from dataclasses import dataclass

import numpy as np

_CANDIDATES = 3
_MEMORY = 300  # frames, over which a vote fades
_RATE = 0.03  # at which a settled colour follows the light


@dataclass
class Background:
    """Each pixel votes among its recent colours. Unlike an average, a passer-by leaves no smear."""

    colors: np.ndarray  # float32 [K, 3, h, w], the most voted first
    votes: np.ndarray  # float32 [K, h, w]
    noise: np.ndarray  # float32 [h, w]: the usual deviation from the first colour

    @classmethod
    def start(cls, pixels: np.ndarray) -> "Background":
        """Take pixels [3, h, w] as the background, with one vote."""
        votes = np.zeros((_CANDIDATES, *pixels.shape[1:]), np.float32)
        votes[0] = 1
        return cls(np.stack([pixels] * _CANDIDATES), votes, np.zeros_like(pixels[0]))

    def learn(self, pixels: np.ndarray, vote: np.ndarray, contrast: float) -> None:
        """Give `vote` [h, w] to each pixel's first colour within `contrast`, or to a new one."""
        self.votes *= 1 - 1 / _MEMORY
        unmatched = np.ones(vote.shape, bool)
        for rank, (color, votes) in enumerate(zip(self.colors, self.votes, strict=True)):
            change = pixels - color
            gap = abs(change).max(0)
            match = unmatched & (gap < contrast)
            unmatched &= ~match
            votes += match * vote
            color += change * (match * vote * np.maximum(_RATE, 1 / (votes + 1)))
            if not rank:
                self.noise += match * (gap - self.noise) * _RATE
        np.copyto(self.colors[-1], pixels, where=unmatched)
        np.copyto(self.votes[-1], vote, where=unmatched)
        for rank in range(_CANDIDATES - 2, -1, -1):
            rows, columns = np.nonzero(self.votes[rank + 1] > self.votes[rank])
            for pair in (self.colors[rank : rank + 2], self.votes[rank : rank + 2]):
                pair[..., rows, columns] = pair[::-1][..., rows, columns]
