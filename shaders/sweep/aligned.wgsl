// Quads of the row that starts at `at` in `a`, if rows are whole quads. Each is then one access.

@group(0) @binding(3) var<storage, read_write> quads_of_a: array<vec4<f32>>;

fn load_quad(at: u32, quad: u32) -> vec4<f32> {
    return quads_of_a[at / 4u + quad];
}

fn store_quad(at: u32, quad: u32, x: vec4<f32>) {
    quads_of_a[at / 4u + quad] = x;
}
