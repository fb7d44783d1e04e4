// Chooses round values and round times for the axes of a chart.

import { dayOf, minuteOf, secondOf } from "./format.js";

const TIME_STEPS_S = [10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 1209600];

// Returns 0, a number with one significant digit, and twice that. The last is at least `high`.
export function valueTicks(high) {
  const power = 10 ** Math.floor(Math.log10(high / 2));
  const step = [1, 2, 3, 4, 5, 6, 8, 10].map((x) => x * power).find((x) => 2 * x >= high);
  return [0, step, 2 * step].map((x) => Number(x.toPrecision(3)));
}

// Returns at most `most` times with their labels, on whole minutes, hours or days of the reader's time zone.
export function timeTicks(since, until, most) {
  const step = TIME_STEPS_S.find((x) => (until - since) / x <= most) ?? TIME_STEPS_S.at(-1);
  const offset = (time) => 60 * new Date(1000 * time).getTimezoneOffset();
  const ticks = [];
  for (let local = Math.ceil((since - offset(since)) / step) * step; local + offset(until) <= until; local += step) {
    const time = local + offset(local + offset(since));
    ticks.push({ time, label: (local % 86400 === 0 ? dayOf : step < 60 ? secondOf : minuteOf)(time) });
  }
  return ticks;
}
