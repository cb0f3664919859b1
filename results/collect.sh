#!/usr/bin/env bash
# Collects the CSV files in this folder, resuming from what they hold. From nothing it takes a few hours on two
# cores. Name some of them to collect only those: results/collect.sh paper matching
set -u
cd "$(dirname "$0")"

run() {
    csv=$1.csv
    shift
    sweep-stim "${command:-threshold}" --quiet --csv "$csv" --plot "${TMPDIR:-/tmp}/sweep-stim.png" "$@"
    sinter combine "$csv" > "$csv.new" && mv "$csv.new" "$csv"
}

cubic="--lattice cubic --sizes 6 8 12"
bcc="--lattice bcc --sizes 4 6 8"
greedy=greedy-sweep-fused

paper() {
    run paper $cubic --decoders $greedy sweep-fused --rounds 1 2 4 16 128 1024 --shots 1024
    run paper $bcc --decoders $greedy sweep-fused --rounds 1 2 4 16 256 1024 --shots 1024
}

options() {
    variants=$(echo $greedy:{tie_break={lowest,scattered,idle},sweeps_per_round=2,t_max=16})
    run options $cubic --decoders $variants --rounds 128 --shots 1024
    run options $bcc --decoders $variants --rounds 256 --shots 1024
}

sizes() {
    run sizes --lattice cubic --sizes 4 6 8 --decoders $greedy greedy-sweep --rounds 128 --shots 1024
    run large --lattice cubic --sizes 12 14 16 --decoders $greedy --rounds 128 --shots 512
}

majority() {
    run majority --lattice cubic --sizes 8 12 16 --decoders majority-sweep-fused --rounds 1 16 128 --shots 1024
    run majority $bcc --decoders majority-sweep-fused --rounds 1 16 256 --shots 1024
}

belief() {
    run belief --lattice cubic --sizes 8 12 16 --decoders belief-sweep --rounds 1 --shots 4096
    run belief --lattice cubic --sizes 6 8 10 --decoders belief-sweep-fused --rounds 16 128 --shots 512
    run belief $bcc --decoders belief-sweep-fused --rounds 1 16 --shots 512
    run belief --lattice hypercubic --sizes 4 5 6 --decoders belief-sweep-fused --rounds 1 16 --shots 256
}

long() {
    command=compare run long --sizes 12 16 20 --decoders belief-sweep-fused --rounds 128 --max_errors 1000 --max_shots 384 \
        --p 0.094 0.095 0.096 0.097 0.098 0.099
}

# Larger sizes for the crossings that drift.
drift() {
    run drift --code colour --sizes 8 10 12 --decoders {sweep,greedy-sweep,belief-sweep}-fused --rounds 1 --shots 4096
    run drift --lattice cubic --sizes 16 20 24 --decoders majority-sweep-fused --rounds 128 --shots 512
    run drift --lattice hypercubic --sizes 6 7 8 --decoders majority-sweep-fused --rounds 16 --shots 1024
    run drift --lattice bcc --sizes 8 10 12 --decoders {sweep,majority-sweep}-fused --rounds 256 --shots 512
    run drift --lattice cubic --sizes 12 16 20 --decoders sweep-fused $greedy --rounds 1024 --shots 512
    run drift --lattice bcc --sizes 8 10 12 --decoders sweep-fused $greedy --rounds 1024 --shots 512
}

local_belief() {
    decoder="--decoders local-belief-sweep-fused"
    run local_belief $cubic $decoder --rounds 256 --shots 256
    command=compare run local_belief --sizes 6 10 $decoder --rounds 1024 --p 0.0702 0.0743 0.0787 --max_shots 128
    command=compare run local_belief --sizes 12 $decoder --rounds 256 --p 0.058 --max_shots 512
    run local_belief $bcc $decoder --rounds 16 --shots 512
    run local_belief --lattice hypercubic --sizes 4 5 6 $decoder --rounds 16 --shots 512
    run local_belief --code colour --sizes 4 6 8 $decoder --rounds 16 --shots 512
}

tetrahedral() {
    code="--lattice tetrahedral --code colour --sizes 7 11 15"
    run tetrahedral $code --decoders {greedy,majority}-sweep-fused --rounds 1 16 --shots 2048
}

# Near threshold a shot of tiered-sweep takes milliseconds, so these have fixed grids and few shots.
grid() {
    command=compare run "$@" --max_errors 1000000
}

tiered() {
    decoder="--decoders tiered-sweep-fused"
    grid tiered $decoder --sizes 6 8 10 --rounds 1 --p 0.195 0.205 0.215 0.225 0.235 --max_shots 1024
    grid tiered $decoder --sizes 6 8 10 --rounds 16 --p 0.098 0.101 0.104 0.107 --max_shots 192
    code="--lattice tetrahedral --sizes 7 11 15"
    grid tiered $decoder $code --rounds 1 --p 0.2 0.22 0.24 0.26 0.28 --max_shots 1024
    grid tiered $decoder $code --rounds 16 --p 0.095 0.102 0.109 0.116 --max_shots 128
    grid tiered $decoder --lattice hypercubic --sizes 4 5 6 --rounds 1 --p 0.095 0.1 0.105 0.11 --max_shots 512
    grid tiered $decoder --lattice hypercubic --sizes 4 5 --rounds 16 --p 0.06 --max_shots 128
}

full_memory() {
    both="--basis both --decoders tiered-sweep-fused majority-sweep-fused"
    grid full_memory $both --noise depolarizing --sizes 6 8 10 --rounds 1 --p $(seq 0.04 0.005 0.07) 0.08 --max_shots 2048
    code="--noise depolarizing --sizes 4 6 8 --rounds 8 --max_shots 1024"
    grid full_memory $both $code --p $(seq 0.016 0.002 0.03)
    grid full_memory --basis both --decoders tiered-sweep-fused $code --p $(seq 0.032 0.002 0.038)
    code="--noise circuit --sizes 4 5 6 --rounds 8"
    grid full_memory $both $code --p $(seq 0.002 0.0004 0.004) --max_shots 1024
    grid full_memory --basis both --decoders majority-sweep-fused $code --p $(seq 0.001 0.0002 0.0018) --max_shots 2048
}

hadamard() {
    code="--lattice hadamard-4d --sizes 1 --rounds 8 --p 0.001 --max_errors 1000 --decoders belief-sweep-fused"
    command=compare run hadamard $code --noise circuit --max_shots 4000000
    command=compare run hadamard $code --noise circuit-no-idle --max_shots 2000000
    code="--lattice hadamard-4d --sizes 1 --rounds 8 --p 0.001 --decoders tiered-sweep-fused"
    command=compare run hadamard $code --noise circuit --max_errors 1000 --max_shots 12000000
}

# This one writes a file of runs, which notebooks/hadamard_code.ipynb draws.
hadamard_rare() {
    code="--lattice hadamard-4d --rounds 8 --noise circuit --runs hadamard.jsonl --quiet --max_seconds 20000"
    sweep-stim estimate $code --decoders belief-sweep --p 0.003 0.002 0.001 0.0003 0.0001 --precision 2.5 --population 64
    sweep-stim estimate $code --decoders tiered-sweep --p 0.003 0.002 0.001 0.0005 0.0001 --precision 3 --population 32
}

# Prints a program on two blocks: the basis, the number of passes, the rounds before each of a pass's two CNOTs, and
# "idle" to leave the CNOTs out. notebooks/logical_gates.ipynb draws the two files that these programs make.
two_blocks() {
    echo "R$1 0 1"
    echo "REPEAT $2 {"
    for pair in "0 1" "1 0"; do
        for _ in $(seq "$3"); do echo TICK; done
        [ "${4:-}" = idle ] || echo "CX $pair"
    done
    printf '}\nM%s 0 1\nOBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]\n' "$1"
}

gates() {
    program=${TMPDIR:-/tmp}/sweep-stim-program.stim
    for case in "1 cnots" "2 cnots" "4 cnots" "1 idle" "2 idle" "4 idle"; do
        flags="--program $program --decoders tiered-sweep --max_errors 60 --max_shots 20000"
        two_blocks X 4 $case > "$program"
        command=compare run gates $flags --lattice hadamard-4d --sizes 1 --noise circuit --p 0.004
        command=compare run gates $flags --sizes 4 --noise phase-flip --p 0.08
        two_blocks "" 4 $case > "$program"
        command=compare run gates $flags --sizes 4 --noise bit-flip --p 0.008
    done
}

gates_threshold() {
    program=${TMPDIR:-/tmp}/sweep-stim-program.stim
    flags="--program $program --sizes 6 8 10 --decoders majority-sweep-fused --max_shots 2048"
    two_blocks X 8 1 > "$program"
    grid gates_threshold $flags --p $(seq 0.043 0.001 0.048)
    two_blocks X 8 1 idle > "$program"
    grid gates_threshold $flags --p $(seq 0.051 0.0015 0.0585)
}

# The README's example of a full memory.
memory() {
    sweep-stim suppression --noise depolarizing --basis both --decoders tiered-sweep --sizes 3 5 7 --rounds 3 --p 0.0003 \
        --max_shots 100000 --csv memory.csv --estimate memory.jsonl --population 64 --precision 3 --max_seconds 1800 \
        --target 1e-10 --plot ../docs/figures/memory.png
}

sublattices() {
    run sublattices $cubic --decoders $greedy:update_order=sublattices --rounds 1 4 16 128 --shots 1024
    run sublattices $bcc --decoders $greedy:update_order=sublattices --rounds 1 4 16 256 --shots 1024
}

matching() {
    for lattice in "cubic --sizes 4 6 8" "bcc --sizes 3 4 5"; do
        run matching --lattice $lattice --decoders greedy-sweep --rounds 1 16 --shots 4096
        run matching --lattice $lattice --decoders mwpm mwpm-correlated --rounds 1 16 --shots 512
    done
    run matching --lattice cubic --sizes 4 8 12 --decoders mwpm --rounds 16 --shots 512
}

below() {
    command=compare run below --sizes 4 6 8 --rounds 16 --p 0.02 --max_shots 20000 --max_errors 500 \
        --decoders {,greedy-,majority-,belief-}sweep mwpm mwpm-correlated
}

floor() {
    command=compare run floor --sizes 4 6 --rounds 16 --p 0.02 0.04 0.06 --max_shots 500000 --max_errors 500 \
        --decoders belief-sweep-fused
}

circuit() {
    decoders="--noise circuit --decoders $greedy majority-sweep-fused --rounds 8 --shots 1024"
    run circuit --lattice cubic --sizes 4 6 8 $decoders
    run circuit --lattice bcc --sizes 3 4 5 $decoders
    run circuit --lattice hypercubic --sizes 3 4 5 $decoders
    run circuit --lattice cubic --sizes 4 5 6 --noise circuit --decoders belief-sweep-fused --rounds 8 --shots 512
}

hypercubic() {
    run hypercubic --lattice hypercubic --sizes 4 5 6 --decoders $greedy majority-sweep-fused --rounds 1 16 --shots 1024
}

rhombic() {
    run rhombic --lattice open-rhombic --sizes 8 12 16 --decoders sweep-fused $greedy --rounds 128 --shots 1024
}

colour() {
    code="--code colour --sizes 4 6 8"
    run colour $code --decoders {sweep,greedy-sweep,majority-sweep,belief-sweep}-fused --rounds 1 --shots 8192
    run colour $code --decoders {sweep,greedy-sweep,majority-sweep}-fused --rounds 64 --shots 1024
    run colour $code --decoders belief-sweep-fused --rounds 64 --shots 256
}

all="paper options sizes sublattices majority belief long local_belief matching below floor circuit hypercubic rhombic"
all="$all colour tetrahedral tiered full_memory hadamard hadamard_rare memory drift gates gates_threshold"
for name in ${@:-$all}; do
    "$name"
done
