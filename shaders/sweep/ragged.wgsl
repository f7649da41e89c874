// Quads of the row that starts at `at` in `a`, a column at a time.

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
