use std::process::ExitCode;

fn main() -> ExitCode {
    ExitCode::from(unifilter::command_line(std::env::args_os()))
}
