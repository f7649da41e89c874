// What the functions of a whole grid call. A position is a site there.

// A column's value of a sum or of correlated noise. They follow the tables in `work`.
fn beyond_tables(cell: i32) -> f32 {
    return work[args.tables + TABLES + u32(cell) * args.columns + column];
}

fn correlated_kick(sd: f32, cell: i32) -> f32 {
    return select(0.0, sd * args.root_dt * beyond_tables(cell), args.first_column + column < args.noisy_columns);
}
