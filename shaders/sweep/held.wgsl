// Rows in workgroup memory, and their regression on a reading. Threads exchange nothing through `a`.
//
// The form of the sweep declares `held_neighbour`, whose `row` counts the rows that are held.

// Each is kept as quads of columns, STRIDE apart.
var<workgroup> held: array<vec4<f32>, HELD_ROWS * STRIDE>;
// Each column's increment and regressor.
var<workgroup> effects: array<vec2<f32>, COLUMNS>;

fn held_value(row: u32, column: u32) -> f32 {
    return held[row * STRIDE + column / 4u][column % 4u];
}

// x ← x + taper · (x · regressors) · increments, with a team for each x among the reading's
// neighbours from `first` to before `end`.
fn regress(reading: Reading, first: u32, end: u32) {
    var increments: Part;
    var regressors: Part;
    for (var k = 0u; k < QUADS_OF_LANE; k++) {
        let j = columns_of(own_quad(k));
        let four = transpose(mat4x2(effects[j.x], effects[j.y], effects[j.z], effects[j.w]));
        increments[k] = four[0];
        regressors[k] = four[1];
    }
    for (var top = first; top < end; top += GROUP / TEAM) {
        let near = held_neighbour(reading, top + place / TEAM, end);
        let at = near.row * STRIDE;
        var x: Part;
        if near.exists {
            for (var k = 0u; k < QUADS_OF_LANE; k++) {
                x[k] = held[at + own_quad(k)];
            }
        }
        let slope = near.taper * slope_of(&x, &regressors);
        for (var k = 0u; k < QUADS_OF_LANE; k++) {
            if near.exists & is_own_quad(k) {
                held[at + own_quad(k)] = x[k] + slope * increments[k];
            }
        }
    }
}
