// Cells on three axes, of which the last runs fastest.

// Three words of `data`.
fn triple(at: u32) -> vec3<u32> {
    return vec3(data[at], data[at + 1u], data[at + 2u]);
}

fn nth_cell(n: u32, shape: vec3<u32>) -> vec3<u32> {
    return vec3(n / (shape.y * shape.z), n / shape.z % shape.y, n % shape.z);
}

fn numbered(cell: vec3<u32>, shape: vec3<u32>) -> u32 {
    return (cell.x * shape.y + cell.y) * shape.z + cell.z;
}
