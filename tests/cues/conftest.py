from tests.ops.support import backend

__all__ = ["backend"]
