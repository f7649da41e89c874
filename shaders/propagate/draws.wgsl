// The standard normals from which maps make their draws.

// Set by `rates`, from what the host gives it.
var<private> step_of_draws: u32;

fn drawn(row: i32) -> f32 {
    let particle = args.first_column + column;
    let z = normal(vec2(data[args.key], data[args.key + 1u]), u32(row), particle, step_of_draws);
    return select(0.0, z, particle < args.noisy_columns);
}

// The site whose normals a helper takes when it is read beyond the ends.
fn drawn_site(site: i32, periodic: bool) -> i32 {
    return select(reflected(site, args.sites), modulo(site, args.sites), periodic);
}
