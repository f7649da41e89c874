//! The commands as a user meets them.

use crate::common::Sandbox;

#[test]
fn help_has_examples_and_bad_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    assert!(sandbox.run("--help").succeeds().stdout.contains("unifilter run paper-sir"));
    sandbox.run("completion bash").fails(2, &["completions"]);
}

#[test]
fn completions_cover_the_commands() {
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(Sandbox::new().run(&format!("completions {shell}")).succeeds().stdout.contains("completions"));
    }
}
