// What the shaders that update a block share. `a` has its values by tile, layer, member and column, and `b` the
// items. `lists` has where each tile's terms start, and then the terms: an item's position, and TILE weights.

struct Args {
    tiles: u32,
    layers: u32,
    // The part of a long loop that this dispatch makes.
    first: u32,
    last: u32,
}

const TERM = 1u + TILE;

fn weight_of(term: u32, column: u32) -> f32 {
    return bitcast<f32>(lists[term + 1u + column]);
}
