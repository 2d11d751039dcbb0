function tbdrun_serve()
% Serves a user's step function to tbdrun, by version 1 of the protocol in docs/reference/protocol.md.
    try
        serve(str2func(getenv('TBDRUN_FUNCTION')));
    catch problem
        fprintf(2, '\nError: %s\n', problem.message);
        if ~isempty(problem.stack)
            fprintf(2, 'in %s, line %d\n', problem.stack(1).name, problem.stack(1).line);
        end
        exit(1);
    end
end

function serve(step)
    is_octave = exist('OCTAVE_VERSION', 'builtin') > 0;
    requests = fopen(getenv('TBDRUN_INPUT'), 'r', 'ieee-le');
    answers = fopen(getenv('TBDRUN_OUTPUT'), 'w', 'ieee-le');  % MATLAB flushes such a file after each write
    columns = struct('frame', 1, 'label', 2, 'score', 3, 'x', 4, 'vx', 5, 'y', 6, 'vy', 7, ...
                     'amplitude', 8, 'ess', 9, 'spread', 10);
    while true
        header = fread(requests, 2, 'double');
        if numel(header) < 2
            return
        elseif header(1) == 1
            model = read_model(native2unicode(fread(requests, [1, header(2)], '*uint8'), 'UTF-8'));
            is_complex = strcmp(model.frame_kind, 'complex');
            cells = [ones(1, 2 - numel(model.cells)), model.cells];
            values_in_frame = prod(cells) * (1 + is_complex);
            stored_shape = fliplr(cells);
            order = [numel(cells):-1:1, numel(cells) + 1];
            fwrite(answers, 1, 'double');
        elseif header(1) == 2
            state = [];
            seed_generators(header(2), is_octave);
        else
            count = header(2);
            model.times = fread(requests, [1, count], 'double');
            values = fread(requests, count * values_in_frame, 'float32');
            if is_complex
                values = complex(values(1:2:end), values(2:2:end));
            end
            frames = permute(reshape(values, [stored_shape, count]), order);
            began = cputime;
            [estimates, state] = step(frames, state, model);
            seconds = cputime - began;
            found = as_rows(estimates, columns, model.batches);
            fwrite(answers, [seconds; size(found, 2); found(:)], 'double');
        end
        if is_octave
            fflush(answers);
        end
    end
end

function seed_generators(seed, is_octave)
    if is_octave  % its distributions have separate generators, which must not repeat each other's bits
        rand('state', [seed, 1]);
        randn('state', [seed, 2]);
        rande('state', [seed, 3]);
        randg('state', [seed, 4]);
        randp('state', [seed, 5]);
    else
        rng(seed, 'twister');
    end
end

function model = read_model(text)
    model = struct('parameters', struct());
    for line = regexp(text, '([\w.]+) = ([^\n]*)\n', 'tokens')
        names = regexp(line{1}{1}, '\w+', 'match');
        value = line{1}{end};
        if numel(line{1}) < 2 || isempty(value)
            value = [];
        elseif value(1) == '"'
            value = value(2:end - 1);
        else
            value = reshape(sscanf(strrep(value, ';', ' '), '%f'), [], 1 + sum(value == ';')).';
        end
        model = setfield(model, names{:}, value);
    end
end

function found = as_rows(estimates, columns, has_batches)
% Returns a column for each estimate. A field that is left out or empty is not estimated.
    found = nan(10, numel(estimates));
    if isempty(estimates)
        return
    elseif ~isfield(estimates, 'score')
        error('tbdrun:answer', 'The estimate should be a struct with a field score, and is a %s.', class(estimates));
    elseif has_batches && ~isfield(estimates, 'frame')
        error('tbdrun:answer', 'In a batch, each estimate needs a field frame, counted from 0.');
    end
    found(1:2, :) = 0;
    for name = fieldnames(estimates).'
        if ~isfield(columns, name{1})
            error('tbdrun:answer', 'An estimate has no field %s. It has %s.', name{1}, strjoin(fieldnames(columns).', ', '));
        end
        for index = 1:numel(estimates)
            value = estimates(index).(name{1});
            if isscalar(value) && isreal(value) && ~ischar(value)
                found(columns.(name{1}), index) = value;
            elseif ~isempty(value) || strcmp(name{1}, 'score')
                error('tbdrun:answer', 'The field %s of an estimate should be one real number.', name{1});
            end
        end
    end
end
