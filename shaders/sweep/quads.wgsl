// A row in the registers of a team, as quads of columns. A lane has the same columns in every row.

const QUADS = (COLUMNS + 3u) / 4u;
const QUADS_OF_LANE = (QUADS + TEAM - 1u) / TEAM;

alias Part = array<vec4<f32>, QUADS_OF_LANE>;

// A quad's columns. Those past the last stand for the last.
fn columns_of(quad: u32) -> vec4<u32> {
    return min(4u * quad + vec4(0u, 1u, 2u, 3u), vec4(COLUMNS - 1u));
}

// A lane's kth quad. Those past the last stand for the last.
fn own_quad(k: u32) -> u32 {
    return min(place % TEAM + k * TEAM, QUADS - 1u);
}

fn is_own_quad(k: u32) -> bool {
    return place % TEAM + k * TEAM < QUADS;
}

// Which columns of a lane's kth quad are members.
fn are_members(k: u32) -> vec4<bool> {
    return 4u * (place % TEAM + k * TEAM) + vec4(0u, 1u, 2u, 3u) < vec4(MEMBERS);
}

// The whole team gets it.
fn first_column(x: ptr<function, Part>) -> f32 {
    return team_sum(select(0.0, (*x)[0].x, place % TEAM == 0u));
}
