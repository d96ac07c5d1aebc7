#!/bin/sh
# Solve the posterior of callback.py with curl alone: ./curl.sh http://127.0.0.1:8100/log-density
set -eu
url=${MARGINALD_URL:-http://127.0.0.1:8000}

call() {
  curl --silent --show-error --fail-with-body \
    --header "Authorization: Bearer ${MARGINALD_API_KEY:-}" "$@"
}

job=$(call "$url/v1/jobs?wait=60" --header 'Content-Type: application/json' \
  --output /dev/null --write-out '%header{location}' \
  --data '{"callback": "'"$1"'", "parameters": [{"name": "mu"}, {"name": "sigma", "lower": 0}]}')

call "$url$job/summary.csv"
echo "The report is at $url$job/report"
