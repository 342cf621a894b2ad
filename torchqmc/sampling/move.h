// The walkers of a tile, and the kernels that evaluate and move them. See move.py and native.py.

#pragma once

#include "sampling/green.h"
#include "wavefunctions/base.h"

struct MoveParameters {  // whose `timestep` is divided by the mass
    Arguments& in;
    const Real timestep = in.number(), fixed_node = in.number(), max_age = in.number(), t_move_timestep = in.number();
};

struct MoveResult {
    Lanes probability;
    Doubles local_energy;
    Lanes acceptance, diffusion, accepted_diffusion;
};

// The fields of `Walkers`, as tensors.
struct WalkerPorts {
    Arguments& in;
    Port<> positions{in}, sign{in}, log{in}, gradient{in}, local_energy{in}, age{in}, t_moves{in};
};

template <class Positions, class Psi, class Energy>
struct Walkers {
    Arguments& in;
    Positions electrons{in};
    Psi psi{in};
    Energy hamiltonian{in};
    const int count = electrons.count;
    Array<Vector>& positions = electrons.positions;
    Array<Vector> gradient{count}, t_moves{count};
    Amplitude amplitude;
    Doubles local_energy;
    Lanes age;

    void load(Tile tile, const WalkerPorts& from) {
        electrons.load(tile, from.positions);
        from.gradient.load(tile, gradient);
        if (from.t_moves.tensor.shape[0]) from.t_moves.load(tile, t_moves);
        amplitude = {cast<Lanes>(from.sign.load(tile)), from.log.load(tile)};
        local_energy = from.local_energy.load(tile), age = cast<Lanes>(from.age.load(tile));
    }

    void store(Tile tile, const Port<>& loaded, const WalkerPorts& to) {
        electrons.store(tile, loaded, to.positions);
        to.gradient.store(tile, gradient);
        if (to.t_moves.tensor.shape[0]) to.t_moves.store(tile, t_moves);
        to.sign.store(tile, 0, amplitude.sign), to.log.store(tile, 0, amplitude.log);
        to.local_energy.store(tile, 0, local_energy), to.age.store(tile, 0, age);
    }

    // From the cache of psi.
    void measure(WalkerRNG rng, Real t_move_timestep) {
        local_energy = hamiltonian.local_energy(psi, positions, rng, t_move_timestep, gradient, t_moves);
    }
};

// `evaluate_together` for the trial functions of the walkers that `state_of` gives for each of `count` tiles.
template <class StateOf>
void finish_placing(int count, StateOf state_of) {
    decltype(state_of(0).psi)* functions[MOST_TILES];
    for (int k = 0; k < count; ++k) functions[k] = &state_of(k).psi;
    evaluate_together(functions, count);
}

// The kernel for `Move.walkers_at`. With a traced factor, it serves several tiles at once.
template <class State, bool TRACED>
struct Place {
    static constexpr int TILES = TRACED ? MOST_TILES : 1;

    Arguments& in;
    Copies<State, TILES> states{in};
    Port<> positions{in};
    Port<uint64_t, Keys> keys{in};
    WalkerPorts placed{in};
    Port<> kinetic{in};

    void operator()(Tile first) {
        const int tiles = first.count(TILES);
        for (int k = 0; k < tiles; ++k)
            states[k].electrons.load(first.after(k), positions), states[k].psi.place(states[k].positions);
        finish_placing(tiles, [&](int k) -> State& { return states[k]; });
        for (int k = 0; k < tiles; ++k) {
            const Tile tile = first.after(k);
            State& walkers = states[k];
            walkers.measure({keys.load(tile)}, 0);
            walkers.amplitude = walkers.psi.amplitude(walkers.positions), walkers.age = Lanes{};
            walkers.store(tile, positions, placed), kinetic.store(tile, 0, walkers.hamiltonian.kinetic);
        }
    }
};

// The kernel that makes one move for each row of `keys`. A move proposes new positions, and then decides on them.
template <class Move, bool TRACED>
struct Stride {
    static constexpr int TILES = TRACED ? MOST_TILES : 1;

    Arguments& in;
    Copies<Move, TILES> moves{in};
    MoveParameters controls{in};
    WalkerPorts old{in};
    Port<uint64_t, Keys> keys{in};
    WalkerPorts moved{in};
    Port<> proposed{
        in};             // [dimension, electrons, steps, walkers] for estimators and for terms without a twin, or empty
    Port<> results{in};  // [the old local energy and age, then the MoveResult, steps, walkers]
    const int steps = keys.tensor.shape[0];

    void operator()(Tile first) {
        const int tiles = first.count(TILES);
        for (int k = 0; k < tiles; ++k) moves[k].walkers.load(first.after(k), old), moves[k].begin();
        for (int step = 0; step < steps; ++step) {
            for (int k = 0; k < tiles; ++k) propose(moves[k], first.after(k), step);
            finish_placing(tiles, [&](int k) -> auto& { return moves[k].walkers; });
            for (int k = 0; k < tiles; ++k) decide(moves[k], first.after(k), step);
        }
        for (int k = 0; k < tiles; ++k) moves[k].end(), moves[k].walkers.store(first.after(k), old.positions, moved);
    }

    void propose(Move& move, Tile tile, int step) {
        record(tile, step, move.walkers.local_energy, move.walkers.age);
        move.propose({keys.load(tile, step)}, controls);
        if (proposed.tensor.shape[0]) move.walkers.electrons.store(tile, old.positions, proposed, step, steps);
    }

    void decide(Move& move, Tile tile, int step) {
        const MoveResult r = move.decide({keys.load(tile, step)}, controls);
        record(tile, 2 * steps + step, r.probability, r.local_energy, r.acceptance, r.diffusion, r.accepted_diffusion);
    }

    template <class... Fields>
    void record(Tile tile, int row, Fields... fields) {
        ((results.store(tile, row, fields), row += steps), ...);
    }
};

template <class State, bool TRACED>
constexpr int TILES_AT_ONCE<Place<State, TRACED>> = Place<State, TRACED>::TILES;

template <class Move, bool TRACED>
constexpr int TILES_AT_ONCE<Stride<Move, TRACED>> = Stride<Move, TRACED>::TILES;
