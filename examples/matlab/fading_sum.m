function [estimate, state] = fading_sum(frame, state, model)
% The filter of examples/my_filter.py: fading integration of the likelihood ratio along any slow path, in Gaussian noise.
    if isempty(state)
        state = zeros(size(frame));
    end

    % A target may have come from any neighbouring cell; take the best.
    padded = zeros(size(frame) + 2);
    padded(2:end - 1, 2:end - 1) = max(state, 0);
    padded = max(max(padded(1:end - 2, :), padded(2:end - 1, :)), padded(3:end, :));
    earlier = max(max(padded(:, 1:end - 2), padded(:, 2:end - 1)), padded(:, 3:end));

    signal = model.amplitude * model.template;
    is_known = ~isnan(frame);
    frame(~is_known) = 0;
    log_ratio = (filter2(signal, frame) - filter2(signal .^ 2, double(is_known)) / 2) / model.noise_power;
    state = model.parameters.memory * earlier + log_ratio;

    [estimate.score, best] = max(state(:));
    [row, column] = ind2sub(size(state), best);
    estimate.x = column - 1;  % cells count from 0
    estimate.y = row - 1;
end
