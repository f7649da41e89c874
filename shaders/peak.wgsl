// The device's limits, for benchmarks: independent multiply-adds, or else a copy from `a` to `b`.

struct Args {
    rounds: u32,
    factor: f32,
}

fn four_rounds(x: vec4<f32>, factor: f32) -> vec4<f32> {
    return (((x * factor + factor) * factor + factor) * factor + factor) * factor + factor;
}

fn sixteen_rounds(x: vec4<f32>, factor: f32) -> vec4<f32> {
    return four_rounds(four_rounds(four_rounds(four_rounds(x, factor), factor), factor), factor);
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let n = thread_number(id, group);
    if ARITHMETIC {
        let factor = args.factor;
        var x = a[n] + vec4(1.0, 2.0, 3.0, 4.0);
        var y = -x * factor;
        for (var done = 0u; done < args.rounds; done += 16u) {
            x = sixteen_rounds(x, factor);
            y = sixteen_rounds(y, factor);
        }
        b[n] = dot(x, y);
    } else {
        let first = group_number(group) * GROUP * args.rounds + id.thread;
        for (var done = 0u; done < args.rounds; done++) {
            b[first + done * GROUP] = a[first + done * GROUP];
        }
    }
}
