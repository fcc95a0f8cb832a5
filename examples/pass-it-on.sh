#!/bin/sh
# Alice grants Bob a folder. Bob passes a part of it on to Carol, who gets it while Alice is away.
# prints: recipes/cakes/lemon.txt
# prints: three lemons
set -eu
stage=$(mktemp -d)
trap 'kill ${daemon:-} 2>/dev/null && wait; rm -rf "$stage"' EXIT
cd "$stage"

alice() { willowd --home alice "$@"; }
bob() { willowd --home bob "$@"; }
carol() { willowd --home carol "$@"; }

alice create notes
echo "three lemons" | alice put notes/recipes/cakes/lemon.txt
echo "leeks" | alice put notes/recipes/soup.txt

bob join "$(alice grant notes/recipes --to "$(bob id)" --expires 7d)" bobs-recipes
carol join "$(bob grant notes/recipes/cakes --to "$(carol id)")" carols-cakes

# On a real network, leave out --interface.
willowd --home bob run --interface 127.0.0.1 &
daemon=$!
alice sync --interface 127.0.0.1
carol sync --interface 127.0.0.1

carol ls notes
cat carols-cakes/lemon.txt
