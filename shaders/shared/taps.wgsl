// What a reading's tap reads, in a shader that declares `value_in(row, column)`.

fn state(reading: Reading, tap: u32, column: u32) -> f32 {
    var sum = 0.0;
    for (var corner = 0u; corner < CORNERS; corner++) {
        let row = tap_row(reading, tap, corner);
        if row != NONE {
            sum += corner_weight(reading, corner) * value_in(row, column);
        }
    }
    return sum;
}
