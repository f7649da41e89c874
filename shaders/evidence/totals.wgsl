// Partial sums over all the readings, a row of SUMS in `work` for each thread, and the size of the
// farthest outlier. A second dispatch, to LOCATE, finds which reading that is.

struct Args {
    count: u32,
    threads: u32,
}

// The bits of the largest |z| among the outliers, and 1 + the last reading that has it. Both start
// at 0. A maximum of integers does not depend on the order of the threads.
@group(0) @binding(4) var<storage, read_write> farthest: array<atomic<u32>>;

fn is_outlier(z: f32) -> bool {
    return is_finite(z) && abs(z) > OUTLIER;
}

@compute @workgroup_size(GROUP)
fn main(id: Invocation, group: Workgroup) {
    let thread = thread_number(id, group);
    if thread >= args.threads {
        return;
    }
    if LOCATE {
        let size = atomicLoad(&farthest[0]);
        for (var n = thread; size != 0u && n < args.count; n += args.threads) {
            if bitcast<u32>(abs(a[n])) == size {
                atomicMax(&farthest[1], n + 1u);
            }
        }
        return;
    }

    var sums = Terms();
    // Of ln scale, z, z² and the outliers.
    var others = vec4(0.0);
    for (var n = thread; n < args.count; n += args.threads) {
        let z = a[n];
        sums = plus_reading(sums, n);
        others += vec4(ln(a[args.count + n]), z, z * z, f32(is_outlier(z)));
        if is_outlier(z) {
            atomicMax(&farthest[0], bitcast<u32>(abs(z)));
        }
    }
    let row = array(sums.excess.x, sums.excess.y, sums.by_gain.x, sums.by_gain.y, sums.by_gain.z, others.x, others.y, others.z, others.w);
    for (var k = 0u; k < SUMS; k++) {
        work[thread * SUMS + k] = row[k];
    }
}
