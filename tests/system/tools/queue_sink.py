"""A consumer on a port of loopback that fails, redirects, and then accepts. Prints each request."""

import http.server
import sys

ANSWERS = [503, 302]


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        status = ANSWERS.pop(0) if ANSWERS else 204
        print(status, self.path, self.headers["Idempotency-Key"], self.headers["Content-Type"], body,
              flush=True)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


server = http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
print("listening", flush=True)
server.serve_forever()
