#!/bin/sh
# Installs MadGraph 3.5.7, Pythia 8.312 and Delphes 3.5.1 from conda-forge, for `simulate --backend madgraph`.
#
#     sh install_madgraph.sh DIR
#     export PATH="DIR/bin:$PATH"
#
# It needs micromamba and python3. Run it again to finish an interrupted installation.
set -eu

fail() { echo "$1" >&2; exit 2; }
[ $# -eq 1 ] || fail "Usage: sh $0 DIR"
command -v micromamba >/dev/null || fail "This needs micromamba on PATH: see https://mamba.readthedocs.io."
mkdir -p "$1"
home=$(cd "$1" && pwd)
case $home in *[!A-Za-z0-9_./+-]*) fail "$home: MadGraph cannot work under a path with spaces or special characters." ;; esac

# install NAME PACKAGE...: one environment. The three cannot be one, as they need different Fortran runtimes.
install() {
    name=$1
    shift
    rm -rf "${home:?}/$name"  # what an interrupted attempt left
    touch "$home/$name.unfinished"
    micromamba create --yes --quiet --prefix "$home/$name" --channel conda-forge "$@"
    rm "$home/$name.unfinished"
}
lacks() { [ ! -d "$home/$1" ] || [ -e "$home/$1.unfinished" ]; }

if lacks delphes; then
    install delphes delphes=3.5.1 pythia8=8.312
fi
if lacks compilers; then
    # MadGraph has a format string that newer Fortran runtimes reject.
    install compilers python=3.11 six make gfortran=14 libgfortran5=14 gxx=14
fi
if lacks madgraph; then
    # Given by its address, the package comes without its dependencies, which serve other beams and higher orders.
    found=$(micromamba search --json --channel conda-forge mg5amcnlo=3.5.7)
    install madgraph "$(echo "$found" | python3 -c 'import json, sys; print(json.load(sys.stdin)["result"]["pkgs"][0]["url"])')"
fi

# A new file, because the packaged one is linked to micromamba's cache and names those dependencies.
configuration=$home/madgraph/MG5_aMC/input/mg5_configuration.txt
cat >"$configuration.new" <<END
auto_update = 0
automatic_html_opening = False
notification_center = False
run_mode = 0
fortran_compiler = gfortran
cpp_compiler = g++
END
mv "$configuration.new" "$configuration"

mkdir -p "$home/bin"
cat >"$home/bin/mg5_aMC" <<END
#!/bin/sh
unset PYTHONHOME
PATH=$home/compilers/bin:\$PATH exec python3 $home/madgraph/MG5_aMC/bin/mg5_aMC "\$@"
END
cat >"$home/bin/DelphesPythia8" <<END
#!/bin/sh
export ROOTSYS=$home/delphes PYTHIA8DATA=$home/delphes/share/Pythia8/xmldoc PATH=$home/delphes/bin:\$PATH
exec $home/delphes/bin/DelphesPythia8 "\$@"
END
chmod +x "$home/bin/mg5_aMC" "$home/bin/DelphesPythia8"
# simulate looks for these beside bin/, where the programs' own installations have them.
ln -sfn delphes/cards "$home/cards"
ln -sfn madgraph/MG5_aMC/models "$home/models"

echo "Installed. Now run: export PATH=\"$home/bin:\$PATH\""
