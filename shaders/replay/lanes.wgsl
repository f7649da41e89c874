// The slots of `backend::replay::Lanes`, for some of the filters.

@group(0) @binding(3) var<storage, read_write> slots: array<f64>;

fn slot_at(lane: u32, slot: u32) -> u32 {
    return ((lane / 64u) * args.slots + slot) * 64u + lane % 64u;
}
