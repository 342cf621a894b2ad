// `ReversePass` of slopes.py: the slopes of the local energy and of the weight along all modes at once.
//
// One pass backwards through the local energy gives its gradients by all electrons and nuclei (Sorella and Capriotti,
// J. Chem. Phys. 133, 234111). The draw of each electron's nucleus and the directions of its quadrature are held.

#pragma once

#include "methods/forces/gaussians.h"
#include "methods/forces/jastrows.h"
#include "systems/molecule.h"

template <class Acting, class Cofactors, class Potential>
struct Slopes {
    Arguments& in;
    Acting action{in};
    Cofactors cofactors{in, action.spins};
    Potential potential{in};
    Array<int> atoms{in};           // of the centres of the basis
    const Real stay = in.number();  // the weight in the space warp of staying behind
    Array<Real> modes{in};          // [modes, atoms, 3]
    Array<Real> responses{in};      // of the coefficients: [spin, functions, orbitals in whole fours, modes], or empty
    Port<> from{in};
    Port<uint64_t, Keys> keys{in};
    Port<> result{in};  // [(local energy, log of the weight), modes, walkers]

    const Spins& spins = action.spins;
    Array<Vector>& positions = action.positions;
    const int nuclei = potential.nuclei.size(), functions = action.terms.size;
    Gradients by{{spins.electrons}, {nuclei}, {nuclei}};
    ReversedBasis<decltype(action.orbitals.basis)> basis{action.orbitals.basis, atoms, by};
    Reversed<decltype(action.others)> others{action.others, positions, by};
    Array<Dual<Lanes>> columns{spins.electrons, action.terms.count + 3}, along{modes.size()};
    Array<Lanes> row{action.terms.count}, weights{functions}, slopes{functions};
    Array<Vector> drifts{spins.electrons};

    void operator()(Tile tile) {
        const WalkerRNG rng = {keys.load(tile)};
        action.electrons.load(tile, from), action(rng), cofactors.place(action.rows);
        by.clear(), along.clear(), others.begin();
        for (int e = 0; e < spins.electrons; ++e) pull_kinetic(e), pull_potential(e);
        action.nonlocal.for_spheres(positions, rng, [&](const auto& quadrature) { pull_nonlocal(quadrature); });
        others.finish(), pull_repulsion();
        for (int e = 0; e < spins.electrons; ++e) warp(e);
        for (int spin = 0; spin < responses.size(); ++spin) respond(spin);
        for (int m : Split(modes.size())) {
            Lanes energy = along(m).slope, log = along(m).value;
            for (int a = 0; a < nuclei; ++a) {
                const Vector direction = all(Point{modes(m, a, 0), modes(m, a, 1), modes(m, a, 2)});
                energy += dot(direction, by.nuclei(a)), log += dot(direction, by.log(a));
            }
            result.store(tile, m, energy), result.store(tile, modes.size() + m, 2 * log);
        }
    }

    void pull_kinetic(int e) {
        const int spin = spins.of(e), count = cofactors.orbitals(spin);
        const Dual<Lanes>* column = cofactors.of(e);
        for (int k : Split(count)) columns(e, k) = column[k], row(k) = column[k].slope;
        action.orbitals.coefficients.to_functions(spin, count, &row(0), &slopes(0));
        for (int k : Split(count)) row(k) = column[k].value;
        action.orbitals.coefficients.to_functions(spin, count, &row(0), &weights(0));

        const Real constant = -action.diffusion_constant;
        const Vector theirs = action.of_others(e).gradient, point = positions(e);
        const Vector drift =
            theirs + basis.pull(e, point, &weights(0), &slopes(0), {Lanes{}, 2 * constant * theirs, all(constant)});
        const Vector gradient = others.template pull<LAPLACIAN>({spin, all(e)}, point, point,
                                                                {Lanes{}, 2 * constant * drift, all(constant)});
        ONE_THREAD by.electrons(e) += gradient, drifts(e) = drift;
    }

    void pull_potential(int e) {
        Vector sum{};
        for (int a : Split(nuclei)) {
            const Vector offset = positions(e) - potential.nuclei[a];
            const Lanes r = length(offset);
            const Vector gradient = (potential.local.slope(a, 0, r) + potential.charges(a) / square(r)) / r * offset;
            sum += gradient, by.nuclei(a) = by.nuclei(a) - gradient;
        }
        for (int other : Split(e)) {
            const Vector offset = positions(e) - positions(other),
                         push = 1 / (square(offset) * length(offset)) * offset;
            sum = sum - push, by.electrons(other) += push;
        }
        sum = team_sum(sum);
        ONE_THREAD by.electrons(e) += sum;
    }

    void pull_repulsion() {
        for (int a : Split(nuclei))
            for (int b = 0; b < nuclei; ++b) {
                const Vector offset = all(potential.nuclei[b]) - potential.nuclei[a];
                const Real charges = potential.charges(a) * potential.charges(b);
                if (a != b) by.nuclei(a) += charges / (square(offset) * length(offset)) * offset;
            }
    }

    template <class Quadrature>
    void pull_nonlocal(const Quadrature& quadrature) {
        const Picked& picked = quadrature.picked;
        const int first = spins.first(picked.spin), count = cofactors.orbitals(picked.spin);
        row.clear();
        for (int e = first; e < first + spins.count(picked.spin); ++e)
            if (any(picked.is(e)))
                for (int k : Split(count)) row(k) = picked.is(e) ? columns(e, k).value : row(k);
        action.orbitals.coefficients.to_functions(picked.spin, count, &row(0), &weights(0));

        const auto &sphere = quadrature.sphere, radial_slopes = action.nonlocal.slopes_of(sphere);
        const Vector outwards = 1 / quadrature.radius * sphere.offset;
        Lanes ratios[Quadrature::POINTS], energy{};
        Vector by_offset{}, by_centre{};
        action.other_ratios(quadrature, ratios);
        for (int p = 0; p < Quadrature::POINTS; ++p) {
            const Vector &direction = quadrature.directions[p], &point = quadrature.points[p];
            const Lanes cosine = dot(direction, outwards), factor = quadrature.weight(p) * ratios[p];
            const Field ratio = basis.pull(point, &weights(0), factor);
            const Vector by_point =
                factor * ratio.gradient +
                others.template pull<VALUE>(picked, sphere.position, point, Field{factor * ratio.value});
            const Lanes whole = ratios[p] * ratio.value;
            by_offset += (dot(by_point, direction) + whole * radial_slopes.weight(cosine)) * outwards +
                         whole * sphere.weight_slope(cosine) / quadrature.radius * (direction - cosine * outwards);
            by_centre += by_point, energy += factor * ratio.value;
        }
        by.add(picked,
               by_offset + others.template pull<VALUE>(picked, sphere.position, sphere.position, Field{-energy}));
        for (int a : Split(nuclei))
            by.nuclei(a) += where(sphere.is_about(potential.nuclei[a]), by_centre - by_offset, Vector{});
    }

    // `space_warp` of modes.py. The log takes half of its Jacobian, since the weight is the square of psi.
    void warp(int e) {
        Lanes total = once(all(stay));
        Vector mean{};
        for (int a : Split(nuclei)) {
            const Vector offset = positions(e) - potential.nuclei[a];
            const Lanes inverse = 1 / square(offset);
            total += square(inverse), mean += square(inverse) * inverse * offset;
        }
        total = team_sum(total), mean = 1 / total * team_sum(mean);
        for (int a : Split(nuclei)) {
            const Vector offset = positions(e) - potential.nuclei[a];
            const Lanes inverse = 1 / square(offset), share = square(inverse) / total;
            by.nuclei(a) += share * by.electrons(e);
            by.log(a) += share * (drifts(e) - Real(2) * (inverse * offset - mean));
        }
    }

    // The derivatives by the coefficients, times the response of those to each mode.
    void respond(int spin) {
        constexpr int BLOCK = 4;
        const int first = spins.first(spin);
        for (int f = 0; f < functions; ++f)
            for (int start = 0; start < cofactors.orbitals(spin); start += BLOCK) {
                Dual<Lanes> sums[BLOCK] = {};
                for (int e : Split(first, first + spins.count(spin)))
                    UNROLLED_FOR (int k = 0; k < BLOCK; ++k) sums[k] += columns(e, start + k) * action.on_terms(e, f);
                UNROLLED_FOR (int k = 0; k < BLOCK; ++k) sums[k] = team_sum(sums[k]);
                const Real* response = &responses(spin, f, start, 0);
                for (int m : Split(modes.size())) {
                    Dual<Lanes> sum = along(m);
                    UNROLLED_FOR (int k = 0; k < BLOCK; ++k) {
                        const Real change = response[k * modes.size() + m];
                        sum.value += change * sums[k].value, sum.slope += change * sums[k].slope;
                    }
                    along(m) = sum;
                }
            }
    }
};
