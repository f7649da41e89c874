//! `cargo bench`: some cases of `unifilter bench`. Arguments after `--` run that command instead.

use std::process::ExitCode;

const CASES: [(&str, &str); 3] = [
    ("The J×M score", "--kernels score --sizes 200x200,1000x1000"),
    ("Propagation and whole cycles", "--kernels propagate,paired,cycle --sizes 1000x20,10000x20,1000x200"),
    (
        "Lorenz-96 built in, typed as equations, and as hand-written SIMD",
        "--kernels propagate,typed,by-hand --sizes 100x20,500x20 --backend cpu --threads 1",
    ),
];

fn bench<'a>(arguments: impl Iterator<Item = &'a str>) -> u8 {
    unifilter::command_line(["unifilter", "bench"].into_iter().chain(arguments))
}

fn main() -> ExitCode {
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    // Cargo adds this flag, except when it runs every target as a test.
    if arguments.pop_if(|last| last == "--bench").is_none() {
        return ExitCode::SUCCESS;
    }
    if !arguments.is_empty() {
        return bench(arguments.iter().map(String::as_str)).into();
    }
    let statuses = CASES.map(|(title, arguments)| {
        println!("\n{title}\n");
        bench(arguments.split(' '))
    });
    statuses.into_iter().max().unwrap_or(0).into()
}
