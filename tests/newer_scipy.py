"""Asks another environment for SciPy's nnls, which the tests compare with.

Before SciPy 1.17 it is wrong on some of their problems, and on others takes hours. So `make test-oldest` names a Python
with a newer one. Only the reference comes from there: gpuproj itself never calls that function.
"""

import pickle
import subprocess
import sys
import threading


class RemoteNnls:
    def __init__(self, python):
        self._server = subprocess.Popen([python, "-I", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._lock = threading.Lock()

    def __call__(self, *arguments, **options):
        with self._lock:
            send((arguments, options), self._server.stdin)
            answer = pickle.load(self._server.stdout)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self):
        self._server.communicate()


def send(message, stream):
    stream.write(pickle.dumps(message, protocol=4))  # later ones hold arrays in a form that old NumPy cannot read
    stream.flush()


def serve():
    from scipy.optimize import nnls

    while sys.stdin.buffer.peek(1):
        arguments, options = pickle.load(sys.stdin.buffer)
        try:
            answer = nnls(*arguments, **options)
        except (ValueError, TypeError, RuntimeError) as error:
            answer = error
        send(answer, sys.stdout.buffer)


if __name__ == "__main__":
    serve()
