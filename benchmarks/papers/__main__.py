import sys

from benchmarks.common import hardware, publish
from benchmarks.papers import boers_driessen, bruno_moura, gao_li, straka

PAPERS = {"gao_li": gao_li, "bruno_moura": bruno_moura, "boers_driessen": boers_driessen, "straka": straka}

if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        PAPERS[name].run()
    if not sys.argv[1:]:
        publish("papers.md", "hardware", f"CPU times are from {hardware()}.")
