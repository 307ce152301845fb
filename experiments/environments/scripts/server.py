"""`python server.py SCRIPT` calls SCRIPT's functions, one for each JSON line on stdin."""

import json
import os
import runpy
import sys
import traceback


def serve_requests(script_path: str) -> None:
    # Responses get a private descriptor. Whatever a simulator prints, even from C, goes to stderr.
    responses = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    functions = runpy.run_path(script_path)
    for line in sys.stdin:
        request = json.loads(line)
        try:
            result = functions[request["function"]](**request["arguments"])
            response = json.dumps({"result": result})
        except Exception:
            response = json.dumps({"error": traceback.format_exc()})
        print(response, file=responses, flush=True)


if __name__ == "__main__":
    serve_requests(sys.argv[1])
