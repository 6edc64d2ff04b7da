# Runs every case in cases/ and keeps the figures.
# Set the repository variable TRANSPORTCLI_SOURCE to git+<the address of transportcli>.
name: figures

on: [push, pull_request]

jobs:
  figures:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install "${SOURCE:-.}"
        env:
          SOURCE: ${{ vars.TRANSPORTCLI_SOURCE }}
      - run: transportcli run cases --jobs 2 --out figures
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: figures
          path: figures
