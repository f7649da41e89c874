// Reductions within a team: a power of two of neighbouring threads, which share a row.
//
// They go through the subgroup while partners are within SUBGROUP lanes, and through workgroup
// memory beyond. The order is the same either way, and every thread gets the same bits.
// The whole workgroup must make each call.

var<workgroup> exchanged: array<f32, GROUP>;

// One stage of a butterfly. All but `x` and `thread` are constants, so the branches fold away.
fn with_partner(x: f32, thread: u32, distance: u32, team: u32, largest: bool) -> f32 {
    if distance >= team {
        return x;
    }
    var other: f32;
    if distance < SUBGROUP {
        other = from_lane(x, distance);
    } else {
        exchanged[thread] = x;
        workgroupBarrier();
        other = exchanged[thread ^ distance];
        workgroupBarrier();
    }
    return select(x + other, max(x, other), largest);
}

fn reduced(x: f32, thread: u32, team: u32, largest: bool) -> f32 {
    var y = with_partner(x, thread, 1u, team, largest);
    y = with_partner(y, thread, 2u, team, largest);
    y = with_partner(y, thread, 4u, team, largest);
    y = with_partner(y, thread, 8u, team, largest);
    y = with_partner(y, thread, 16u, team, largest);
    y = with_partner(y, thread, 32u, team, largest);
    y = with_partner(y, thread, 64u, team, largest);
    return with_partner(y, thread, 128u, team, largest);
}

fn team_sum(x: f32, thread: u32) -> f32 {
    return reduced(x, thread, TEAM, false);
}

fn team_max(x: f32, thread: u32) -> f32 {
    return reduced(x, thread, TEAM, true);
}

fn group_sum(x: f32, thread: u32) -> f32 {
    return reduced(x, thread, GROUP, false);
}

// A thread's place when each team has one of several jobs.
struct Seat {
    job: u32,
    lane: u32,
    // A spare team repeats the last job, to keep in step at the barriers, and must write nothing.
    busy: bool,
}

fn seat(id: Invocation, jobs: u32) -> Seat {
    let job = group_number(id) * (GROUP / TEAM) + id.thread / TEAM;
    return Seat(min(job, jobs - 1u), id.thread % TEAM, job < jobs);
}
