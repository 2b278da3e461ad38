"""A Flask app whose one page has a limit that all callers share: limiter_app.py STRATEGY LIMIT"""

import os
import sys

from flask import Flask
from flask_limiter import Limiter
from journal import record
from werkzeug.serving import make_server

strategy, limit = sys.argv[1:]
app = Flask(__name__)
limiter = Limiter(
    lambda: "everyone", app=app, storage_uri=os.environ["REDIS_URL"], strategy=strategy
)


@app.get("/")
@limiter.limit(limit)
def page():
    return "admitted"


server = make_server("127.0.0.1", 0, app, threaded=True)
record("listening", server.port)
server.serve_forever()
