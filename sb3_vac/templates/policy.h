{% macro array(type, name, values) %}
static const {{ type }} {{ p }}_{{ name }}[{{ values | length }}] = {
{{ values | list | map("literal") | join(", ") | wordwrap(104, break_on_hyphens=false) | indent(4, true) }}
};
{% endmacro %}
/* A deterministic policy from sb3-vac. C99; it allocates nothing, and needs only math.h.
 *
 *     float obs[{{ P }}_OBS_SIZE], action[{{ P }}_ACTION_SIZE];
{% if mask_size %}
 *     unsigned char mask[{{ P }}_MASK_SIZE];  (1 for each choice that is allowed)
{% endif %}
{% if memory %}
 *     {{ p }}_state state;
 *     {{ p }}_reset(&state);  (whenever an episode begins)
{% endif %}
 *     {{ p }}_act(obs, action{{ ", mask" if mask_size }}{{ ", &state" if memory }});
 *
 * Raw observations go in, flattened, and the env's actions come out. A discrete one is a whole number.
{% for name, value in described.items() %}
 * {{ name }}: {{ value | comment }}
{% endfor %}
 */
#ifndef {{ P }}_H_INCLUDED
#define {{ P }}_H_INCLUDED

#include <math.h>

#define {{ P }}_OBS_SIZE {{ entries.sizes | length }}
#define {{ P }}_ACTION_SIZE {{ head.centers | length }}
{% if mask_size %}
#define {{ P }}_MASK_SIZE {{ mask_size }}
{% endif %}

/* For each entry of an observation: its number of values, or 0 if it is continuous, and its first value. */
{{ array("long", "sizes", entries.sizes) }}{{ array("float", "firsts", entries.firsts) -}}
{% if table is none %}
{% for name, values in arrays.items() %}
{{ array("float", name, values) -}}
{% endfor %}
{% else %}
{{ array("float", "table", table) -}}
{% endif %}
{% if fills %}
{{ array("float", "fills", fills[0]) }}{{ array("long", "blank_sources", fills[1]) -}}
{% endif %}
{% if head.sizes %}
/* For each discrete dimension of the action: its number of choices and its place. Then each choice's value. */
{{ array("long", "choices", head.sizes) }}{{ array("long", "choice_places", head.places) }}{{ array("float", "values", head["values"]) -}}
{% endif %}
{% if head.continuous %}
{{ array("long", "continuous_places", head.continuous) }}{{ array("float", "lows", head.lows) }}{{ array("float", "highs", head.highs) -}}
{% endif %}
{% if head.continuous or memory %}
{{ array("float", "centers", head.centers) }}{{ array("float", "radii", head.radii) -}}
{% endif %}
{% if memory %}
{{ array("float", "differenced", memory.differenced) }}{{ array("float", "decays", memory.decays.ravel()) }}
{% set rows, width = memory.shape %}
typedef struct {
    int has_begun;
    float steps[{{ rows }}][{{ width }}]; /* the present one, the last {{ memory.length }}, and fading traces of all */
} {{ p }}_state;

static inline void {{ p }}_reset({{ p }}_state *state) { state->has_begun = 0; }
{% endif %}

static inline float {{ p }}_clamp(float x, float low, float high) { return x < low ? low : x > high ? high : x; }

static inline long {{ p }}_rank(float value, long entry) {
    return (long){{ p }}_clamp(value - {{ p }}_firsts[entry] + 0.5f, 0.0f, (float)({{ p }}_sizes[entry] - 1));
}
{% if table is none %}

static inline void {{ p }}_linear(const float *w, const float *b, const float *x, long in, float *y, long out) {
    for (long i = 0; i < out; i++) {
        float sum = b[i];
        for (long j = 0; j < in; j++) sum += w[i * in + j] * x[j];
        y[i] = sum;
    }
}

static inline void {{ p }}_layer_norm(const float *gain, const float *bias, float eps, float *x, long n) {
    float mean = 0.0f, variance = 0.0f;
    for (long i = 0; i < n; i++) mean += x[i];
    mean /= (float)n;
    for (long i = 0; i < n; i++) variance += (x[i] - mean) * (x[i] - mean);
    const float scale = 1.0f / sqrtf(variance / (float)n + eps);
    for (long i = 0; i < n; i++) x[i] = (x[i] - mean) * scale * gain[i] + bias[i];
}
{% endif %}

static inline void {{ p }}_act(const float *obs, float *action{{ ", const unsigned char *mask" if mask_size }}{{ ", %s_state *state" % p if memory }}) {
{% if table is not none %}
    long row = 0;
    for (long i = 0; i < {{ P }}_OBS_SIZE; i++) row = row * {{ p }}_sizes[i] + {{ p }}_rank(obs[i], i);
    const float *out = {{ p }}_table + row * {{ head.sizes | sum }};
{% else %}
    float x[2][{{ widest }}];
    long n = 0;
    for (long i = 0; i < {{ P }}_OBS_SIZE; i++) {
        float value = obs[i];
{% if fills %}
        value = isnan(obs[{{ p }}_blank_sources[i]]) ? {{ p }}_fills[i] : isnan(value) ? 0.0f : value;
{% endif %}
        for (long k = 0; k < {{ p }}_sizes[i]; k++) x[0][n++] = k == {{ p }}_rank(value, i) ? 1.0f : 0.0f;
        if ({{ p }}_sizes[i] == 0) {
            value = (value - {{ p }}_firsts[i]) * {{ p }}_raw_scales[i];
            x[0][n++] = {{ p }}_clamp(value, -{{ p }}_raw_limits[i], {{ p }}_raw_limits[i]);
        }
    }
{% if memory %}
    for (long k = 0; k < (state->has_begun ? 1 : {{ rows }}); k++)
        for (long i = 0; i < {{ width }}; i++)
            state->steps[k][i] = i < {{ P }}_ACTION_SIZE ? 0.0f : x[0][i - {{ P }}_ACTION_SIZE];
    for (long k = 1; k < {{ rows }}; k++)
        for (long i = 0; i < {{ width }}; i++)
            x[0][n++] = state->steps[k][i] - (k <= {{ memory.changes }} ? state->steps[k - 1][i] * {{ p }}_differenced[i] : 0.0f);
{% endif %}
    for (long i = 0; i < n; i++)
        x[0][i] = {{ p }}_clamp((x[0][i] - {{ p }}_shifts[i]) * {{ p }}_scales[i], -{{ p }}_limits[i], {{ p }}_limits[i]);
{% for layer in layers %}
{% set x = "x[%d]" % layer.row %}
{% if layer.kind == "linear" %}
    {{ p }}_linear({{ p }}_weight{{ loop.index }}, {{ p }}_bias{{ loop.index }}, x[{{ 1 - layer.row }}], {{ layer.inputs }}, {{ x }}, {{ layer.outputs }});
{% elif layer.kind == "layer_norm" %}
    {{ p }}_layer_norm({{ p }}_weight{{ loop.index }}, {{ p }}_bias{{ loop.index }}, {{ layer.eps | literal }}, {{ x }}, {{ layer.outputs }});
{% else %}
    for (long i = 0; i < {{ layer.outputs }}; i++) { const float v = {{ x }}[i]; {{ x }}[i] = {{ layer.kind }}; }
{% endif %}
{% endfor %}
    const float *out = x[{{ layers[-1].row }}];
{% endif %}
{% if head.sizes %}
    long chosen[{{ head.sizes | length }}] = {0};
{% if head.combinations %}
    float best = -INFINITY;
    for (long c = 0; c < {{ head.combinations }}; c++) {
        long columns[{{ head.sizes | length }}], rest = c, end = {{ head.sizes | sum }};
        int allowed = 1;
        for (long d = {{ (head.sizes | length) - 1 }}; d >= 0; rest /= {{ p }}_choices[d--]) {
            end -= {{ p }}_choices[d];
            columns[d] = end + rest % {{ p }}_choices[d];
{% if mask_size %}
            allowed = allowed && mask[columns[d]];
{% endif %}
        }
        if (allowed && out[c] > best) {
            best = out[c];
            for (long d = 0; d < {{ head.sizes | length }}; d++) chosen[d] = columns[d];
        }
    }
{% else %}
    for (long d = 0, first = 0; d < {{ head.sizes | length }}; first += {{ p }}_choices[d++]) {
        chosen[d] = first;
        for (long c = first + 1; c < first + {{ p }}_choices[d]; c++)
            if ({{ "mask[c] && (!mask[chosen[d]] || out[c] > out[chosen[d]])" if mask_size else "out[c] > out[chosen[d]]" }}) chosen[d] = c;
    }
{% endif %}
    for (long d = 0; d < {{ head.sizes | length }}; d++) action[{{ p }}_choice_places[d]] = {{ p }}_values[chosen[d]];
{% endif %}
{% if head.continuous %}
    for (long d = 0; d < {{ head.continuous | length }}; d++) {
        const long at = {{ p }}_continuous_places[d];
{% if head.sizes %}
        float mean = 0.0f; /* each choice adds a term */
        for (long k = 0; k < {{ head.sizes | length }}; k++) mean += out[{{ head.sizes | sum }} + chosen[k] * {{ 2 * (head.continuous | length) }} + d];
{% else %}
        const float mean = out[d];
{% endif %}
        action[at] = {{ p }}_clamp({{ p }}_centers[at] + {{ p }}_radii[at] * tanhf(mean), {{ p }}_lows[d], {{ p }}_highs[d]);
    }
{% endif %}
{% if memory %}
    for (long i = 0; i < {{ width }}; i++) {
        float now = state->steps[0][i];
        if (i < {{ P }}_ACTION_SIZE && {{ p }}_radii[i] > 0.0f) now = (action[i] - {{ p }}_centers[i]) / {{ p }}_radii[i];
        for (long k = {{ memory.length }}; k > 1; k--) state->steps[k][i] = state->steps[k - 1][i];
        state->steps[1][i] = now;
        for (long k = {{ memory.length + 1 }}; k < {{ rows }}; k++)
            state->steps[k][i] = now + {{ p }}_decays[k - {{ memory.length + 1 }}] * (state->steps[k][i] - now);
    }
    state->has_begun = 1;
{% endif %}
{% if head.labels %}
    {
{{ array("float", "labels", head.labels) | indent(8, true) }}
        for (long d = 0; d < {{ head.sizes | length }}; d++) action[{{ p }}_choice_places[d]] = {{ p }}_labels[chosen[d]];
    }
{% endif %}
}

#endif
