-- polars-blockfx: randomized block factorial experiments in DuckDB, with no Python.
--
--   .read blockfx.sql
--   FROM blockfx_unadjusted('trial', 'response', ['a', 'b'], blocks := ['site']);
--   FROM blockfx_moments('trial', 'response', ['a', 'b'], blocks := ['site'], covariates := ['age']);
--
-- Those two are the interface; the macros named _blockfx_* serve them and may change.
-- All are temporary, so they load in a read-only database and leave nothing in it.

-- Names and labels --------------------------------------------------------------------------------------------------

CREATE OR REPLACE TEMP MACRO _blockfx_name(x) AS '"' || replace(x, '"', '""') || '"';
CREATE OR REPLACE TEMP MACRO _blockfx_text(x) AS '''' || replace(x, '''', '''''') || '''';
CREATE OR REPLACE TEMP MACRO _blockfx_column(x) AS 'source.' || _blockfx_name(x);
CREATE OR REPLACE TEMP MACRO _blockfx_join(parts) AS coalesce(list_aggregate(parts, 'string_agg', ', '), '');

-- One name, a list of names or NULL, as a list.
CREATE OR REPLACE TEMP MACRO _blockfx_list(x) AS CASE
    WHEN x IS NULL THEN []::VARCHAR[]
    WHEN typeof(x) = 'VARCHAR' THEN [x::VARCHAR]
    ELSE TRY_CAST(x AS VARCHAR[])
END;

-- Up to three plain or double-quoted names joined by dots are a qualified table. Anything else is one name.
CREATE OR REPLACE TEMP MACRO _blockfx_table(x) AS CASE
    WHEN regexp_full_match(x || '.', '(("([^"]|"")+"|[\pL\pN_$-]+( [\pL\pN_$-]+)*)\.){1,3}')
    THEN list_aggregate(
        list_transform(
            regexp_extract_all(x, '"([^"]|"")+"|[^".]+'),
            lambda part: CASE WHEN part[1] = '"' THEN part ELSE _blockfx_name(part) END
        ),
        'string_agg', '.'
    )
    ELSE _blockfx_name(x)
END;

-- Values ------------------------------------------------------------------------------------------------------------

CREATE OR REPLACE TEMP MACRO _blockfx_is_number(t) AS
    t IN ('TINYINT', 'SMALLINT', 'INTEGER', 'BIGINT', 'HUGEINT', 'UTINYINT', 'USMALLINT', 'UINTEGER', 'UBIGINT',
          'UHUGEINT', 'FLOAT', 'DOUBLE', 'BOOLEAN', '"NULL"') OR t LIKE 'DECIMAL(%)';
CREATE OR REPLACE TEMP MACRO _blockfx_is_text(t) AS t IN ('VARCHAR', 'UUID') OR t LIKE 'ENUM(%)';

CREATE OR REPLACE TEMP MACRO _blockfx_finite(x, column_name) AS CASE
    WHEN isfinite(x) THEN x
    WHEN isinf(x) THEN error('blockfx: column ' || _blockfx_text(column_name)
        || ' has an infinite value. Correct it, or make it NULL.')
END;

-- DuckDB 2 would hand a bare cast to its CSV reader, which then ignores the column's type: 1.6 is no longer the
-- INTEGER 2, and true is no number.
CREATE OR REPLACE TEMP MACRO _blockfx_double(x) AS TRY_CAST(CASE WHEN x IS NOT NULL THEN x END AS DOUBLE);

-- A double (times in seconds), and NULL for NULL, NaN and text.
CREATE OR REPLACE TEMP MACRO _blockfx_number(x, column_name) AS CASE
    WHEN _blockfx_is_number(typeof(x)) THEN _blockfx_finite(_blockfx_double(x), column_name)
    WHEN _blockfx_is_text(typeof(x)) OR x IS NULL THEN NULL
    ELSE coalesce(
        CASE
            WHEN typeof(x) = 'TIMESTAMP WITH TIME ZONE' THEN epoch(TRY_CAST(x AS TIMESTAMPTZ))
            WHEN typeof(x) = 'INTERVAL' THEN epoch(TRY_CAST(x AS INTERVAL))
            WHEN typeof(x) IN ('TIME', 'TIME_NS') THEN epoch(TRY_CAST(x AS TIME))
            WHEN typeof(x) = 'TIME WITH TIME ZONE' THEN epoch(TRY_CAST(x AS TIMETZ))
            ELSE epoch(TRY_CAST(x AS TIMESTAMP))
        END,
        error('blockfx: column ' || _blockfx_text(column_name) || ' has a value of type ' || typeof(x)
            || ' that cannot be analysed. Convert it to finite numbers or to text.')
    )
END;

CREATE OR REPLACE TEMP MACRO _blockfx_outcome(x, column_name) AS CASE
    WHEN _blockfx_is_number(typeof(x)) THEN _blockfx_number(x, column_name)
    ELSE error('blockfx: outcome ' || _blockfx_text(column_name) || ' has type ' || typeof(x)
        || ', but an outcome must be numeric or Boolean. Convert it to numbers.')
END;

-- A factor or block as it is, with NaN as NULL.
CREATE OR REPLACE TEMP MACRO _blockfx_key(x, column_name) AS CASE
    WHEN typeof(x) NOT IN ('FLOAT', 'DOUBLE') THEN x
    WHEN _blockfx_finite(TRY_CAST(x AS DOUBLE), column_name) IS NOT NULL THEN x
END;

CREATE OR REPLACE TEMP MACRO _blockfx_category(x) AS CASE WHEN _blockfx_is_text(typeof(x)) THEN x::VARCHAR END;

-- Text is told apart and ordered by its bytes, whatever the collation of the column or of the session.
CREATE OR REPLACE TEMP MACRO _blockfx_bytes(x) AS CASE WHEN typeof(x) = 'VARCHAR' THEN encode(x::VARCHAR) END;

-- Cell moments ------------------------------------------------------------------------------------------------------

-- The select items  macro(source."name", 'name') AS prefix1, ...  with a trailing comma.
CREATE OR REPLACE TEMP MACRO _blockfx_items(macro, column_names, prefix) AS coalesce(list_aggregate(list_transform(
    column_names,
    lambda c, i: macro || '(' || _blockfx_column(c) || ', ' || _blockfx_text(c) || ') AS ' || prefix || i || ', '
), 'string_agg', ''), '');

CREATE OR REPLACE TEMP MACRO _blockfx_struct(column_names, prefix) AS CASE WHEN len(column_names) = 0 THEN 'NULL' ELSE
    'struct_pack(' || _blockfx_join(list_transform(column_names, lambda c, i: _blockfx_name(c) || ' := ' || prefix || i)) || ')'
END;

CREATE OR REPLACE TEMP MACRO _blockfx_numbered(prefix, how_many, suffix) AS
    list_transform(range(1, how_many + 1), lambda i: prefix || i || suffix);

CREATE OR REPLACE TEMP MACRO _blockfx_texts(column_names) AS
    '[' || _blockfx_join(list_transform(column_names, lambda c: _blockfx_text(c))) || ']::VARCHAR[]';

-- The pattern for each entry of an upper triangle, with # as its row and @ as its column.
CREATE OR REPLACE TEMP MACRO _blockfx_pairs(width, pattern) AS flatten(list_transform(range(width + 1), lambda i:
    list_transform(range(i, width + 1), lambda j: replace(replace(pattern, '#', i::VARCHAR), '@', j::VARCHAR))
));

-- The count of levels is rough, so this stops only what is well past the limit. The library stops the rest.
CREATE OR REPLACE TEMP MACRO _blockfx_few(levels, column_name) AS CASE WHEN levels <= 1024 THEN true
    ELSE error('blockfx: covariate ' || _blockfx_text(column_name) || ' has about ' || levels || ' levels, more than '
        || 'the limit of 512 columns. Leave out identifiers, group rare levels, or store numbers as numbers.')
END;

-- The outcome's centred sum of cubes, from its covariance with its square. NULL if its mean leaves that no digits.
CREATE OR REPLACE TEMP MACRO _blockfx_cubes(n, mean, variance, curved) AS CASE
    WHEN n <= 2 OR variance = 0 THEN 0::DOUBLE
    WHEN mean * mean < 1e12 * variance THEN n * (curved - 2 * mean * variance)
END;

CREATE OR REPLACE TEMP MACRO _blockfx_moments_query(tbl, y, fs, bs, xs) AS CASE
    WHEN tbl IS NULL OR y IS NULL OR coalesce(len(fs), 0) = 0
    THEN error('blockfx: give a table, an outcome and a list of factors, such as (''trial'', ''y'', [''a'', ''b'']).')
    WHEN len(list_distinct(list_transform([y] || fs || bs || xs, lambda c: encode(lower(c)))))
        < len([y] || fs || bs || xs)
    THEN error('blockfx: a column is NULL or is given twice in ' || ([y] || fs || bs || xs)::VARCHAR
        || '. Give each column one role.')
    WHEN len(xs) > 120  -- past which the sums of one cell outgrow a block of memory, and DuckDB crashes
    THEN error('blockfx: ' || len(xs) || ' covariates are more than the limit of 120 in SQL. Use fewer, or pass the '
        || 'relation to the library.')
    ELSE
        'WITH _blockfx_parts AS MATERIALIZED (SELECT '
        || _blockfx_join(
            _blockfx_numbered('b', len(bs), '') || _blockfx_numbered('f', len(fs), '')
            || _blockfx_numbered('c', len(xs), '') || ['count(*) AS n']
            -- favg and covar_pop keep their digits when a column sits near 1e9; avg and sums of products do not.
            || list_transform(range(len(xs) + 1), lambda i: 'favg(v' || i || ') AS m' || i)
            || _blockfx_pairs(len(xs), 'covar_pop(v#, v@) AS p#_@') || ['covar_pop(v0, v0 * v0) AS curved']
        )
        || ' FROM (SELECT ' || _blockfx_items('_blockfx_key', bs, 'b') || _blockfx_items('_blockfx_key', fs, 'f')
        || _blockfx_items('_blockfx_number', xs, 'v')
        || _blockfx_join(
            list_transform(xs, lambda c, i: '_blockfx_category(' || _blockfx_column(c) || ') AS c' || i)
            || ['_blockfx_outcome(' || _blockfx_column(y) || ', ' || _blockfx_text(y) || ') AS v0']
        )
        || ' FROM ' || _blockfx_table(tbl) || ' AS source) GROUP BY '
        || _blockfx_join(
            list_transform(
                _blockfx_numbered('b', len(bs), '') || _blockfx_numbered('f', len(fs), '')
                || _blockfx_numbered('c', len(xs), ''),
                lambda part: part || ', _blockfx_bytes(' || part || ')'
            )
            || _blockfx_numbered('v', len(xs), ' IS NULL') || ['v0 IS NULL']
        )
        || ') SELECT ' || _blockfx_struct(bs, 'b') || ' AS block, ' || _blockfx_struct(fs, 'f') || ' AS arm, '
        || '[' || _blockfx_join(_blockfx_numbered('c', len(xs), '')) || ']::VARCHAR[] AS categories, n, '
        || '[' || _blockfx_join(['m0'] || _blockfx_numbered('m', len(xs), '')) || '] AS means, '
        || '[' || _blockfx_join(_blockfx_pairs(len(xs), 'n * p#_@')) || '] AS products, '
        || '{version: 2, cubes: _blockfx_cubes(n, m0, p0_0, curved), outcome: ' || _blockfx_text(y) || ', factors: ' || _blockfx_texts(fs)
        || ', blocks: ' || _blockfx_texts(bs) || ', covariates: ' || _blockfx_texts(xs)
        -- The types come from no rows of the source, so it is read only once.
        || ', types: (SELECT [' || _blockfx_join(list_transform(
            [y] || fs || bs || xs, lambda c: 'typeof(first(' || _blockfx_column(c) || '))'
        )) || '] FROM ' || _blockfx_table(tbl) || ' AS source WHERE false)} AS blockfx_spec FROM _blockfx_parts'
        || CASE WHEN len(xs) = 0 THEN '' ELSE ' WHERE (SELECT ' || list_aggregate(list_transform(xs, lambda c, i:
            '_blockfx_few(approx_count_distinct(encode(c' || i || ')), ' || _blockfx_text(c) || ')'
        ), 'string_agg', ' AND ') || ' FROM _blockfx_parts)' END
END;

-- The count, means and centred sums of products (outcome first; the upper triangle, row by row) of each block and arm.
-- A cell has several rows where categorical covariates or missing values divide it. The library pools them.
CREATE OR REPLACE TEMP MACRO blockfx_moments(source, outcome, factors, blocks := NULL, covariates := NULL) AS TABLE
    FROM query(_blockfx_moments_query(
        source, outcome, _blockfx_list(factors), _blockfx_list(blocks), _blockfx_list(covariates)
    ));

-- The normal distribution -------------------------------------------------------------------------------------------

-- P(Z > z) for z >= 0: a power series near 0, and Laplace's continued fraction in the tail.
CREATE OR REPLACE TEMP MACRO _blockfx_tail(z) AS CASE
    WHEN z < 2.5 THEN 0.5 - exp(-z * z / 2) / sqrt(2 * pi()) * z
        * list_reduce(range(61, 0, -1)::DOUBLE[], lambda inner_sum, k: 1 + inner_sum * z * z / (2 * k + 1))
    ELSE exp(-z * z / 2) / sqrt(2 * pi()) / list_reduce(range(121, 0, -1)::DOUBLE[], lambda rest, k: z + k / rest)
END;

-- The z with P(Z > z) = p, one binary digit at a time.
CREATE OR REPLACE TEMP MACRO _blockfx_quantile(p) AS list_reduce(
    [0::DOUBLE] || list_transform(range(56), lambda digit: pow(2, 3 - digit)),
    lambda found, step: CASE WHEN _blockfx_tail(found + step) >= p THEN found + step ELSE found END
);

-- Unadjusted effects ------------------------------------------------------------------------------------------------

CREATE OR REPLACE TEMP MACRO _blockfx_label(x) AS CASE
    WHEN typeof(x) = 'BOOLEAN' THEN CASE x::VARCHAR WHEN 'true' THEN 'True' ELSE 'False' END
    WHEN _blockfx_is_number(typeof(x)) THEN regexp_replace(x::VARCHAR, '(\.\d*[1-9])0+$|\.0+$', '\1')
    WHEN typeof(x) = 'TIMESTAMP WITH TIME ZONE'  -- in UTC, whatever the session's zone and calendar
    THEN make_timestamp(epoch_us(TRY_CAST(x AS TIMESTAMPTZ)))::VARCHAR || '+00:00'
    ELSE x::VARCHAR
END;

-- The library's order of two levels: an evident reference first, then numbers written as text, then the type's order.
CREATE OR REPLACE TEMP MACRO _blockfx_precedence(x) AS CASE WHEN typeof(x) = 'VARCHAR' THEN coalesce(list_position(
    ['control', 'placebo', 'none', 'no', 'off', 'absent', 'false', 'low', '-']::BLOB[],
    encode(lower(regexp_replace(x::VARCHAR, '^[\s\pZ]+|[\s\pZ]+$', '', 'g')))
), 10) END;
CREATE OR REPLACE TEMP MACRO _blockfx_as_number(x) AS CASE
    WHEN typeof(x) = 'VARCHAR' AND isfinite(TRY_CAST(x AS DOUBLE)) THEN TRY_CAST(x AS DOUBLE)
END;

-- Cells with their levels as text, and the rank of each level within its factor.
CREATE OR REPLACE TEMP MACRO _blockfx_cells_query(tbl, y, fs, bs) AS
    'SELECT block, n, means[1] AS mean, products[1] AS squares, blockfx_spec, '
    || 'dense_rank() OVER (ORDER BY ' || _blockfx_join(['n * 0'] || list_transform(bs, lambda c:
        '_blockfx_bytes(block.' || _blockfx_name(c) || '), block.' || _blockfx_name(c)
    )) || ') AS stratum, '
    || '[' || _blockfx_join(_blockfx_numbered('_blockfx_label(f', len(fs), ')')) || '] AS labels, '
    || '[' || _blockfx_join(list_transform(range(1, len(fs) + 1), lambda i: replace(
        'dense_rank() OVER (ORDER BY _blockfx_precedence(f#) ASC, '
            || 'CASE WHEN numeric# THEN _blockfx_as_number(f#) END ASC, _blockfx_bytes(f#) ASC, f# ASC)',
        '#', i::VARCHAR
    ))) || '] AS ranks FROM (SELECT *, '
    || _blockfx_join(list_transform(fs, lambda c, i:
        'arm.' || _blockfx_name(c) || ' AS f' || i || ', bool_and(_blockfx_as_number(arm.' || _blockfx_name(c)
        || ') IS NOT NULL) OVER () AS numeric' || i
    ))
    || ' FROM (' || _blockfx_moments_query(tbl, y, fs, bs, []::VARCHAR[]) || ') WHERE '
    || list_aggregate(
        list_transform(fs, lambda c: 'arm.' || _blockfx_name(c) || ' IS NOT NULL')
        || list_transform(bs, lambda c: 'block.' || _blockfx_name(c) || ' IS NOT NULL'),
        'string_agg', ' AND '
    ) || ')';

-- The effects of a 2^K design with the paper's variance and normal intervals: the library's
-- method="unadj", small_sample=False. Rows that lack the outcome, a factor or a block are left out; n counts the rest.
CREATE OR REPLACE TEMP MACRO blockfx_unadjusted(source, outcome, factors, blocks := NULL, confidence := 0.95) AS TABLE
WITH _blockfx_found AS MATERIALIZED (
    FROM query(_blockfx_cells_query(source, outcome, _blockfx_list(factors), _blockfx_list(blocks)))
),
_blockfx_cells AS (
    SELECT *,
        sum(n::DOUBLE) OVER (PARTITION BY stratum) / sum(n) OVER () AS share,
        count(*) OVER (PARTITION BY stratum) AS arms_in_block,
        mean - min(mean) OVER (PARTITION BY stratum) AS excess  -- effects do not depend on a block's level
    FROM _blockfx_found WHERE mean IS NOT NULL
),
_blockfx_factors AS (
    SELECT k, first(blockfx_spec.factors[k]) AS factor, max(ranks[k]) AS levels,
        arg_max(labels[k], ranks[k]) || ' vs ' || arg_min(labels[k], ranks[k]) AS contrast
    FROM (SELECT *, unnest(range(1, len(ranks) + 1)) AS k FROM _blockfx_found) GROUP BY k
),
-- Always one row, and every result row descends from it, so no check can be skipped.
_blockfx_design AS MATERIALIZED (
    SELECT CASE
        WHEN NOT coalesce(confidence > 0 AND confidence < 1, false)
        THEN error('blockfx: confidence must lie strictly between 0 and 1, such as 0.95.')
        WHEN count(*) = 0 THEN error('blockfx: there are no rows to analyse. Check the source and its filters.')
        WHEN first(odd) IS NOT NULL
        THEN error('blockfx: factor ' || first(odd) || '; blockfx_unadjusted needs exactly two. Filter the rows, '
            || 'or use blockfx_effects or the library.')
        WHEN min(arms_in_block) < pow(2, first(len(ranks)))
        THEN error('blockfx: ' || coalesce('block ' || arg_min(block, arms_in_block)::VARCHAR, 'the experiment')
            || ' lacks an arm, so its effects cannot be estimated. Use coarser blocks, or filter it out.')
        WHEN min(n) < 2
        THEN error('blockfx: ' || coalesce('block ' || arg_min(block, n)::VARCHAR, 'the experiment')
            || ' has a cell of one unit, and blockfx_unadjusted needs two. Use blockfx_effects or the library.')
        ELSE first(len(ranks))
    END AS width, sum(n)::BIGINT AS units, first(blockfx_spec.outcome) AS outcome_name
    FROM _blockfx_cells, (
        SELECT min(_blockfx_text(factor) || ' has ' || levels || ' level(s)') FILTER (levels <> 2) AS odd
        FROM _blockfx_factors
    )
),
_blockfx_arms AS (
    SELECT ranks, fsum(share * excess) AS mean, fsum(share * share * squares / (n - 1) / n) AS variance
    FROM _blockfx_cells GROUP BY ranks
),
_blockfx_terms AS (
    SELECT *, list_filter(range(1, width + 1), lambda i: (subset >> (i - 1)) & 1 = 1) AS members
    FROM (SELECT *, unnest(range(1, 1::BIGINT << width)) AS subset FROM _blockfx_design)
),
_blockfx_effects AS (
    SELECT members, units, outcome_name,
        fsum(mean * list_product(list_transform(members, lambda i: 2 * ranks[i] - 3))) / pow(2, width - 1) AS estimate,
        sqrt(fsum(variance)) / pow(2, width - 1) AS std_error
    FROM _blockfx_terms LEFT JOIN _blockfx_arms ON true GROUP BY members, units, outcome_name, width
)
SELECT
    outcome_name AS "outcome",
    list_aggregate(list_transform(members, lambda i: factor_names[i]), 'string_agg', ':') AS term,
    estimate,
    std_error,
    estimate / nullif(std_error, 0) AS statistic,
    'inf'::DOUBLE AS df,
    units AS n,
    CASE WHEN len(members) = 1 THEN contrasts[members[1]]
        ELSE list_aggregate(list_transform(members, lambda i: '(' || contrasts[i] || ')'), 'string_agg', ' x ')
    END AS contrast,
    'unadj' AS method,
    estimate - critical * std_error AS conf_low,
    estimate + critical * std_error AS conf_high,
    2 * _blockfx_tail(abs(estimate / nullif(std_error, 0))) AS p_value
FROM _blockfx_effects,
    (SELECT list(factor ORDER BY k ASC) AS factor_names, list(contrast ORDER BY k ASC) AS contrasts FROM _blockfx_factors),
    (SELECT _blockfx_quantile((1 - confidence::DOUBLE) / 2) AS critical)
ORDER BY len(members) ASC, members ASC;
