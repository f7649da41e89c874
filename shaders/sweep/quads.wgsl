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

// Of the row that starts at `at` in `a`.
fn load_quad(at: u32, quad: u32) -> vec4<f32> {
    let j = at + columns_of(quad);
    return vec4(a[j.x], a[j.y], a[j.z], a[j.w]);
}

fn store_quad(at: u32, quad: u32, x: vec4<f32>) {
    let j = at + columns_of(quad);
    // Backwards, so that the last column is written after those that stand for it.
    a[j.w] = x.w;
    a[j.z] = x.z;
    a[j.y] = x.y;
    a[j.x] = x.x;
}

// x · regressors. Those sum to 0, so any member serves as the mean.
fn slope_of(x: ptr<function, Part>, regressors: ptr<function, Part>) -> f32 {
    let lane = place % TEAM;
    let first = team_sum(select(0.0, (*x)[0].x, lane == 0u));
    var products = vec4(0.0);
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        let is_member = 4u * (lane + k * TEAM) + vec4(0u, 1u, 2u, 3u) < vec4(MEMBERS);
        products += select(vec4(0.0), ((*x)[k] - first) * (*regressors)[k], is_member);
    }
    return team_sum(dot(products, vec4(1.0)));
}
