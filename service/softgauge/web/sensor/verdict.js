// One line on whether an estimate has been right lately.

import { rounded, withUnit } from "../numbers.js";
import { duration } from "../times.js";

const RECENT_SAMPLES = 20;
const FEWEST_SAMPLES = 3;
const SHARE_OUTSIDE_BAND = 0.05;
const FALSE_ALARM_RATE = 0.025;

export const CONTROL_SIGNALS = {
  beyond_3_sd: "the last sample is over 3 sd from the estimate",
  "2_of_3_beyond_2_sd": "two of the last three samples are over 2 sd off, on the same side",
  "9_on_one_side": "the last nine samples are on the same side of the estimate",
  "7_in_a_trend": "the error has moved the same way over the last seven samples",
  ewma: "the recent errors lean to one side",
};

export const isOutside = ({ error, limit, held }) => !held && limit !== null && Math.abs(error) > limit;

/** The binomial chance that an honest band misses at least `misses` of `count` samples. */
function chanceOfMissing(misses, count) {
  let term = (1 - SHARE_OUTSIDE_BAND) ** count;
  let fewer = 0;
  for (let k = 0; k < misses; k += 1) {
    fewer += term;
    term *= ((count - k) / (k + 1)) * (SHARE_OUTSIDE_BAND / (1 - SHARE_OUTSIDE_BAND));
  }
  return 1 - fewer;
}

/** `state` is "good", "uncertain", or null if the samples allow no verdict. */
export function labVerdict(record, isContradicted, now) {
  const recent = record?.samples.filter((each) => !each.held).slice(-RECENT_SAMPLES) ?? [];
  if (!recent.length) return { state: null, text: "Not yet checked against the lab" };
  const banded = recent.filter((each) => each.limit !== null);
  const misses = banded.filter(isOutside).length;
  const rmse = Math.hypot(...recent.map((each) => each.error)) / Math.sqrt(recent.length);
  const age = Math.max(now - recent.at(-1).time, 0);
  const facts = [
    banded.length > 0 && `${banded.length - misses} of the last ${banded.length} in the band`,
    `typical error ${withUnit(rounded(rmse), record.unit)}`,
    `latest ${age < 60 ? "just now" : `${duration(Math.round(age / 60) * 60)} ago`}`,
  ];
  const verdict = (state, words) => ({ state, text: `${words}: ${facts.filter(Boolean).join(", ")}` });
  if (isContradicted || chanceOfMissing(misses, banded.length) < FALSE_ALARM_RATE) return verdict("uncertain", "Disagrees with the lab");
  if (record.signals.length) return verdict("uncertain", "The latest lab samples are off");
  if (record.samples.at(-1).held) return verdict(null, "Apart from a held lab sample");
  if (!banded.length) return verdict(null, "Against the lab");
  return banded.length < FEWEST_SAMPLES ? verdict(null, "Too few lab samples to tell") : verdict("good", "Agrees with the lab");
}
