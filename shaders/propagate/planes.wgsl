// How a stage reads other sites, when they are in buffers. `a` is within its bounds already.
// `c` holds three matrices: two that take turns as a stage's input and output, and the sum.

const SUMS = 2u;

struct Place {
    position: i32,
    site: i32,
}

fn in_plane(plane: u32, row: i32) -> u32 {
    return plane * args.plane + u32(row) * args.columns + column;
}

// A value that this stage reads.
fn current(row: i32) -> f32 {
    if FIRST_STAGE {
        return fetch(row);
    }
    return c[in_plane(args.stage % 2u, row)];
}

fn beside(place: Place, offset: i32) -> i32 {
    return modulo(place.position + offset, args.span);
}

// Which offset from a site the mirrors at the ends put in place of `offset`.
fn mirrored(site: i32, offset: i32) -> i32 {
    return reflected(site + offset, args.sites) - site;
}
