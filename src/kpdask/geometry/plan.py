from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    tile_cells: int = 1 << 22
    panel_cells: int = 1 << 22
    factor_bytes: int = 1 << 26

    def highest_rank(self, columns: int) -> int:
        return max(1, int((2 * self.factor_bytes / 8 / columns) ** 0.5) - 2)
