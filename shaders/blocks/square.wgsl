// What the shaders that solve nodes share. `a` holds sheets, and a sheet has MEMBERS + 1 rows of MEMBERS
// for each node. A thread takes one element, so there is no barrier.

struct Args {
    nodes: u32,
    // The positions of sheets.
    to: u32,
    left: u32,
    right: u32,
    // The readings to add, or in `first` the pivot.
    first: u32,
    last: u32,
    // In `data`: each node's eigenvalue of G along the ones.
    along_ones: u32,
    factor: f32,
    diagonal: f32,
}

const SPAN = (MEMBERS + 1u) * MEMBERS;

struct Element {
    node: u32,
    // Where the node starts in a sheet.
    base: u32,
    i: u32,
    j: u32,
}

fn element(n: u32) -> Element {
    return Element(n / SPAN, n / SPAN * SPAN, n % SPAN / MEMBERS, n % MEMBERS);
}

fn entry(sheet: u32, e: Element, i: u32, j: u32) -> f32 {
    return a[sheet + e.base + i * MEMBERS + j];
}
