function [estimate, state] = particle_filter(frame, state, model)
% A Bernoulli particle filter for an image in Gaussian noise, with uniform births. A particle is [x; vx; y; vy].
    count = model.parameters.particles;
    if isempty(state)
        state = struct('exists', 0, 'particles', zeros(4, count), 'noise_root', real(sqrtm(model.covariance)));
    end
    [height, width] = size(frame);
    continuing = model.transition * state.particles + state.noise_root * randn(4, count);
    newborn = [width; 2 * model.max_speed; height; 2 * model.max_speed] .* rand(4, count) ...
              - [0.5; model.max_speed; 0.5; model.max_speed];
    particles = [continuing, newborn];

    is_inside = all(abs(particles([1, 3], :) - [width - 1; height - 1] / 2) <= [width; height] / 2, 1);
    prior = is_inside .* repelem([state.exists * (1 - model.p_death), (1 - state.exists) * model.p_birth], count) / count;
    log_weights = log(prior) + log_ratios(frame, particles, model);
    largest = max(log_weights);
    weights = exp(log_weights - largest);

    estimate.score = largest + log(sum(weights)) - log(1 - sum(prior));
    state.exists = 1 / (1 + exp(-estimate.score));
    weights = weights / sum(weights);
    mean_state = particles * weights.';
    estimate.x = mean_state(1);
    estimate.vx = mean_state(2);
    estimate.y = mean_state(3);
    estimate.vy = mean_state(4);
    estimate.ess = 1 / sum(weights .^ 2);

    copies = diff([0, min(floor(count * cumsum(weights) + rand), count)]);  % systematic resampling
    copies(end) = copies(end) + count - sum(copies);
    state.particles = particles(:, repelem(1:2 * count, copies));
end

function ratios = log_ratios(frame, particles, model)
% The Gaussian PSF is separable, so the whole frame's ratio takes two matrix products.
    across = exp(-((0:size(frame, 2) - 1).' - particles(1, :)) .^ 2 / (2 * model.sensor.blur ^ 2));
    down = exp(-((0:size(frame, 1) - 1).' - particles(3, :)) .^ 2 / (2 * model.sensor.blur ^ 2));
    is_known = ~isnan(frame);
    frame(~is_known) = 0;
    matched = sum(down .* (frame * across), 1);
    energy = sum(down .^ 2 .* (is_known * across .^ 2), 1);
    ratios = (model.amplitude * matched - model.amplitude ^ 2 * energy / 2) / model.noise_power;
end
